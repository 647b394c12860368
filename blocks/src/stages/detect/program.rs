//! A detector that is an outside program, in any language.

use std::io::{self, ErrorKind, Read, Write};
use std::process::{Child, Command, Stdio};
use std::sync::{Mutex, PoisonError};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, unbounded};

use super::levels;
use crate::packet::{Bits, Cells, Packet, Reliability};
use crate::runtime::Stage;

/// Streams the cells through a program.
///
/// For each packet its standard input gets a 32-bit count and as many 32-bit floats, all little-endian. It answers on
/// standard output with as many bytes, each 0 or 1, or if it is [soft](Program::soft) with as many floats.
pub struct Program {
    name: String,
    patience: Duration,
    is_soft: bool,
    link: Mutex<Link>,
}

/// Threads do the writing and the reading, so that a program that stalls cannot hang the run.
struct Link {
    child: Child,
    requests: Option<Sender<Vec<u8>>>,
    /// The bytes of each answer.
    counts: Sender<usize>,
    answers: Receiver<io::Result<Vec<u8>>>,
    failure: Option<String>,
}

impl Program {
    /// Starts `command`, which is split into words as a shell would, but is not given to one.
    pub fn start(command: &str, patience: Duration) -> Result<Self> {
        let words = shlex::split(command).context("the command has a quote that is not closed")?;
        let (name, arguments) = words.split_first().context("the command is empty")?;
        let mut process = Command::new(name);
        // Ctrl-C must not end it while the graph drains.
        #[cfg(unix)]
        std::os::unix::process::CommandExt::process_group(&mut process, 0);
        let started = process.args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut child = started.with_context(|| format!("cannot start `{name}`"))?;
        let (mut input, mut output) =
            child.stdin.take().zip(child.stdout.take()).context("it has no pipes")?;
        let (requests, to_write) = unbounded::<Vec<u8>>();
        let (counts, to_read) = unbounded();
        let (answer, answers) = unbounded();
        thread::spawn(move || to_write.iter().try_for_each(|request| input.write_all(&request)));
        thread::spawn(move || {
            to_read.iter().try_for_each(|count| answer.send(read_answer(&mut output, count)))
        });
        let link = Link { child, requests: Some(requests), counts, answers, failure: None };
        Ok(Program { name: command.to_owned(), patience, is_soft: false, link: Mutex::new(link) })
    }

    /// A soft program answers with an LLR in nats for each cell, which is positive for a 1.
    pub fn soft(self, is_soft: bool) -> Self {
        Program { is_soft, ..self }
    }
}

/// Reads `count` bytes. Any more that come with them would shift all the later answers.
fn read_answer(output: &mut impl Read, count: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; count + 1];
    let mut filled = 0;
    while filled < count {
        match output.read(&mut bytes[filled..]) {
            Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
            Ok(read) => filled += read,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    if filled > count {
        return Err(io::Error::other(
            "it wrote more than one value for each cell. Messages go to standard error",
        ));
    }
    bytes.truncate(count);
    Ok(bytes)
}

fn hard_decisions(answer: &[u8]) -> Result<Bits> {
    if let Some(byte) = answer.iter().find(|&&byte| byte > 1) {
        bail!("answered with the byte {byte}. Each must be 0 or 1, and messages go to standard error");
    }
    Ok(answer.iter().map(|&byte| byte == 1).collect())
}

fn soft_decisions(answer: &[u8]) -> Result<Bits> {
    let llrs = || answer.as_chunks().0.iter().map(|&bytes| f32::from_le_bytes(bytes));
    if let Some(cell) = llrs().position(f32::is_nan) {
        bail!("answered with NaN for cell {cell}. Each LLR must be a number, and 0 says that it cannot tell");
    }
    let bits: Bits = llrs().map(|llr| llr > 0.0).collect();
    Ok(bits.with_reliabilities(llrs().map(|llr| Reliability::from_log_odds(llr.abs())).collect()))
}

impl Link {
    fn ask(&mut self, cells: &[i16], is_soft: bool, patience: Duration) -> Result<Bits> {
        let floats = levels(cells).into_iter().flat_map(f32::to_le_bytes);
        let request: Vec<u8> = u32::try_from(cells.len())?.to_le_bytes().into_iter().chain(floats).collect();
        // A program that has gone shows when its answer is read.
        let _ = self.requests.as_ref().map(|requests| requests.send(request));
        let _ = self.counts.send(cells.len() * if is_soft { size_of::<f32>() } else { 1 });
        match self.answers.recv_timeout(patience) {
            Ok(Ok(answer)) if is_soft => soft_decisions(&answer),
            Ok(Ok(answer)) => hard_decisions(&answer),
            Ok(Err(error)) if error.kind() != ErrorKind::UnexpectedEof => bail!("cannot be read: {error}"),
            Err(RecvTimeoutError::Timeout) => {
                bail!("gave no whole answer in {} s. Does it flush its output?", patience.as_secs_f64())
            }
            _ => bail!("ended before it had answered"),
        }
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        // The end of its input asks it to finish, and it gets a moment to.
        self.requests = None;
        for _ in 0..100 {
            if !matches!(self.child.try_wait(), Ok(None)) {
                break;
            }
            thread::sleep(Duration::from_millis(10));
        }
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Stage for Program {
    type In = Cells;
    type Out = Bits;

    fn process(&self, packet: Packet<Cells>) -> Result<Packet<Bits>> {
        let link = &mut *self.link.lock().unwrap_or_else(PoisonError::into_inner);
        let answer = match &link.failure {
            Some(failure) => Err(failure.clone()),
            None => {
                link.ask(&packet.payload.0, self.is_soft, self.patience).map_err(|error| error.to_string())
            }
        };
        link.failure = answer.as_ref().err().cloned();
        if link.failure.is_some() {
            let _ = link.child.kill();
        }
        let bits = answer.map_err(|failure| anyhow!("the program `{}` {failure}", self.name))?;
        let Packet { payload: cells, mut origin } = packet;
        // Nothing says that its LLRs are true, so they are no evidence.
        origin.set_detection(cells, bits.hard());
        Ok(Packet { payload: bits, origin })
    }
}
