//! `tapeflow serve`.

use std::io::{self, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Args;
use tapeflow_flowgraphs::{Destination, Mistake, Recorder, RecorderOptions};

use crate::live::{DeviceOptions, parse_seconds};
use crate::options::CaptureOptions;
use crate::terminal::say;
use crate::{Status, interrupt};

const MOST_CLIENTS: usize = 8;

/// How long a client may leave a reply unread.
const WRITE_PATIENCE: Duration = Duration::from_secs(10);

/// Acts as a recorder that obeys the commands of IRIG 106, section 6.8
#[derive(Args)]
pub struct Serve {
    /// The folder that holds the recordings. It is made if need be
    media_dir: PathBuf,

    /// The port, or the address and port. There is no authentication: whoever reaches it can erase the media
    #[arg(long, value_name = "[HOST:]PORT", default_value = "127.0.0.1:10610")]
    listen: String,

    /// Takes the commands on standard input instead
    #[arg(long, conflicts_with = "listen")]
    stdio: bool,

    /// The head signal to record from: a FIFO, a device file, tcp://HOST:PORT or a capture [default: a test signal]
    #[arg(long, value_name = "CAPTURE", conflicts_with = "device")]
    source: Option<PathBuf>,

    #[command(flatten)]
    device: DeviceOptions,

    #[command(flatten)]
    reading: CaptureOptions,

    /// Where the data is played to: a file, a FIFO or tcp://HOST:PORT [default: nowhere]
    #[arg(long, value_name = "FILE")]
    sink: Option<PathBuf>,

    /// Plays the write signal to this SoapySDR device instead
    #[arg(long, value_name = "ARGS", conflicts_with = "sink")]
    sink_device: Option<String>,

    /// A folder whose graphs setup-00.toml to setup-15.toml replace the built-in setups
    #[arg(long, value_name = "FOLDER")]
    setups: Option<PathBuf>,

    /// The size of the media [default: what the disk has free]
    #[arg(long, value_name = "BYTES")]
    capacity: Option<u64>,

    /// Drops a client that sends nothing for this long
    #[arg(long, value_name = "TIME", value_parser = parse_seconds, default_value = "10min")]
    idle: f64,

    /// Lets the sink replace a file
    #[arg(long)]
    force: bool,
}

fn talk(recorder: &Recorder, client: &TcpStream, idle: Duration) -> io::Result<()> {
    client.set_read_timeout(Some(idle))?;
    client.set_write_timeout(Some(WRITE_PATIENCE))?;
    client.set_nodelay(true)?;
    recorder.converse(BufReader::new(client), client)
}

fn accept(recorder: &Recorder, listener: &TcpListener, idle: Duration) {
    let seats = Arc::new(());
    loop {
        match listener.accept() {
            Ok((mut client, _)) if Arc::strong_count(&seats) > MOST_CLIENTS => {
                drop(client.write_all(b"E 05\r\n*"))
            }
            Ok((client, _)) => {
                let recorder = recorder.clone();
                let seat = seats.clone();
                thread::spawn(move || drop((talk(&recorder, &client, idle), seat)));
            }
            Err(_) => thread::sleep(Duration::from_millis(50)),
        }
    }
}

impl Serve {
    fn options(&self) -> Result<RecorderOptions> {
        if self.stdio && [&self.source, &self.sink].into_iter().flatten().any(|path| path.as_os_str() == "-")
        {
            return Err(Mistake::new("with --stdio, standard input and output carry the commands").into());
        }
        let mut options = RecorderOptions::default();
        options.source = self.device.source(self.source.as_deref(), &self.reading);
        let stream = self.sink.clone().map(Destination::Stream);
        let device = self.sink_device.clone().map(Destination::Device);
        options.destination = stream.or(device).unwrap_or_default();
        options.setups = self.setups.clone();
        options.capacity = self.capacity;
        options.force = self.force;
        Ok(options)
    }

    fn bind(&self) -> Result<TcpListener> {
        let port = self.listen.trim_start_matches(':').parse::<u16>();
        let address = port.map_or(self.listen.clone(), |port| format!("127.0.0.1:{port}"));
        TcpListener::bind(&address)
            .with_context(|| format!("cannot listen on {address}. Choose another with --listen"))
    }

    pub fn run(self) -> Result<Status> {
        let options = self.options()?;
        let listener = (!self.stdio).then(|| self.bind()).transpose()?;
        let recorder =
            Recorder::power_on(&self.media_dir, options, |text| say(format_args!("warning: {text}")))?;
        let own = recorder.clone();
        let idle = Duration::from_secs_f64(self.idle);
        let _ = interrupt::is_asked();
        if let Some(address) = listener.as_ref().map(TcpListener::local_addr).transpose()? {
            say(format_args!("listening on {address}"));
            if !address.ip().is_loopback() {
                say(
                    "warning: there is no authentication, and whoever reaches this address can erase the media",
                );
            }
        }
        let serving = thread::spawn(move || match listener {
            Some(listener) => accept(&own, &listener, idle),
            None => drop(own.converse(io::stdin().lock(), io::stdout())),
        });
        while !serving.is_finished() && !interrupt::is_asked() {
            thread::sleep(Duration::from_millis(20));
        }
        recorder.power_off();
        Ok(Status::Verified)
    }
}
