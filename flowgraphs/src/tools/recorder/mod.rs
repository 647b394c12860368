//! A recorder that obeys the commands of IRIG 106, section 6.8. Clause numbers are from there.
//!
//! It records a head signal by decoding it with the graph of the current setup, so its media holds the data.

mod clock;
mod command;
mod health;
mod media;
mod obey;
mod play;
mod power;
mod record;
mod signal;

use std::io::{self, BufRead, Write};
use std::path::{Path, PathBuf};
use std::sync::mpsc::Receiver;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result};
use clock::Clock;
use command::{Command, Fault, Unit};
use health::{FEATURES, Warning};
use media::Media;
pub use play::Destination;
use play::{Playback, SharedOutput};
use tapeflow_blocks::output::Files;

use crate::{Live, LiveSource, Registry};

const BOOT_MESSAGE: &str = concat!("tapeflow ", env!("CARGO_PKG_VERSION"), "\r\n");

/// What a recorder is connected to.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct RecorderOptions {
    /// The head signal. Without it, the built-in test source is used.
    pub source: Option<LiveSource>,
    /// Where it plays to.
    pub destination: Destination,
    /// A destination that is a file may replace one.
    pub force: bool,
    /// The bytes that the media holds. Without it, the disk is the limit.
    pub capacity: Option<u64>,
    /// A folder in which `setup-00.toml` to `setup-15.toml` take the place of the built-in setups.
    pub setups: Option<PathBuf>,
}

/// Table 6-8. Finding takes no time here, so its state is never seen.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum State {
    Fail = 0,
    #[default]
    Idle = 1,
    Bit = 2,
    Erase = 3,
    Declassify = 4,
    Record = 5,
    Play = 6,
    RecordAndPlay = 7,
    Busy = 9,
    Error = 10,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Transport {
    Stopped,
    Running,
    Stopping,
}

/// All that the commands and the threads share.
struct Deck {
    media: Option<Media>,
    /// A reset waits for all to stop. No command is taken in POWER ON, so Table 6-8 has no number for it.
    is_powering_on: bool,
    clock: Clock,
    /// The state while nothing runs.
    resting: State,
    /// A test or an erasure, and its percentage.
    chore: Option<(State, u64)>,
    recording: Transport,
    playing: Option<Playback>,
    playbacks: u64,
    play_point: u64,
    unit: Unit,
    setup: u64,
    masks: [u32; FEATURES.len()],
    tmats: Vec<u8>,
    raised: Vec<Warning>,
}

impl Deck {
    /// As it is at power-on, before the media is mounted.
    fn new() -> Self {
        Deck {
            media: None,
            is_powering_on: false,
            clock: Clock::system(),
            resting: State::Idle,
            chore: None,
            recording: Transport::Stopped,
            playing: None,
            playbacks: 0,
            play_point: 0,
            unit: Unit::Blocks,
            setup: 0,
            masks: FEATURES.map(|feature| feature.mask),
            tmats: Vec::new(),
            raised: Vec::new(),
        }
    }

    fn state(&self) -> State {
        match (self.chore, self.recording, self.playing) {
            (Some((state, _)), ..) => state,
            (_, Transport::Stopping, _) => State::Busy,
            (_, Transport::Running, Some(_)) => State::RecordAndPlay,
            (_, Transport::Running, None) => State::Record,
            (_, Transport::Stopped, Some(_)) => State::Play,
            (_, Transport::Stopped, None) => self.resting,
        }
    }

    fn raise(&mut self, warning: Warning, holds: bool) {
        self.raised.retain(|other| *other != warning);
        self.raised.extend(holds.then_some(warning));
    }

    fn fail(&mut self, warning: Warning) {
        self.raise(warning, true);
        self.resting = if warning == Warning::TestFailed { State::Fail } else { State::Error };
    }

    fn warnings(&self) -> Vec<Warning> {
        let Some(media) = &self.media else { return [&self.raised[..], &[Warning::NotMounted]].concat() };
        let was_interrupted = media.index.files.last().is_some_and(|file| file.interrupted);
        let own = [
            (Warning::AlmostFull, media.percent_used() >= 90),
            (Warning::Full, media.free_blocks() == 0),
            (Warning::Interrupted, was_interrupted),
        ];
        let own = own.into_iter().filter_map(|(warning, holds)| holds.then_some(warning));
        own.chain(self.raised.iter().copied()).collect()
    }

    fn mount(&mut self, media: Media) {
        self.setup = media.index.setup % command::SETUPS;
        self.play_point = 0;
        self.masks = media.index.masks[..].try_into().unwrap_or(self.masks);
        self.media = Some(media);
    }
}

struct Shared {
    folder: PathBuf,
    options: RecorderOptions,
    deck: Mutex<Deck>,
    output: SharedOutput,
    /// A source that is still being opened.
    opening: Mutex<Option<Receiver<Result<Live>>>>,
    log: Box<dyn Fn(&str) + Send + Sync>,
}

/// A recorder. Clones share it, and each can talk to a client.
#[derive(Clone)]
pub struct Recorder(Arc<Shared>);

impl Recorder {
    /// Mounts a folder, which is made if need be, and runs the built-in test. `log` hears why a command failed.
    pub fn power_on(
        folder: &Path,
        options: RecorderOptions,
        log: impl Fn(&str) + Send + Sync + 'static,
    ) -> Result<Self> {
        options.source.iter().try_for_each(|source| source.params(&Registry::standard()).map(drop))?;
        if let Some(setups) = &options.setups {
            std::fs::read_dir(setups)
                .with_context(|| format!("{}: cannot read the folder", setups.display()))?;
        }
        let mut deck = Deck::new();
        deck.mount(Media::mount(folder, options.capacity).with_context(|| folder.display().to_string())?);
        let mut output = None;
        if let Destination::Stream(path) = &options.destination
            && (path.is_file() || !path.exists() && !path.to_string_lossy().contains("://"))
        {
            let files = Files::new(options.force);
            options.source.iter().flat_map(LiveSource::path).for_each(|path| files.protect(path));
            std::fs::read_dir(folder)?
                .flatten()
                .filter(|entry| entry.file_name().to_string_lossy().starts_with("tapeflow-"))
                .for_each(|entry| files.protect(&entry.path()));
            output = Some(files.create(path)?);
            files.commit()?;
        }
        let output = Arc::new(Mutex::new(output));
        let setup = deck.setup;
        let recorder = Recorder(Arc::new(Shared {
            folder: folder.to_owned(),
            options,
            deck: deck.into(),
            output,
            opening: Mutex::default(),
            log: Box::new(log),
        }));
        recorder.test(setup);
        Ok(recorder)
    }

    fn deck(&self) -> MutexGuard<'_, Deck> {
        self.0.deck.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Sends the boot message, and answers each command until the input ends. After the reply to `.RESET` comes the
    /// boot message again.
    pub fn converse(&self, mut input: impl BufRead, mut output: impl Write) -> io::Result<()> {
        let mut send = |reply: &[u8]| output.write_all(&[reply, b"*"].concat()).and_then(|()| output.flush());
        self.wait_for_power();
        send(BOOT_MESSAGE.as_bytes())?;
        while let Some(command) = command::read(&mut input)? {
            let is_reset = matches!(command, Ok(Command::Reset));
            let reply = command.and_then(|command: Command| self.obey(command));
            let restarts = is_reset && reply.is_ok();
            let sent =
                send(&reply.unwrap_or_else(|fault: Fault| format!("E {:02}\r\n", fault as u8).into_bytes()));
            // Even if the client has gone, or the recorder would stay in POWER ON.
            if restarts {
                self.restart();
            }
            sent?;
            if restarts {
                send(BOOT_MESSAGE.as_bytes())?;
            }
        }
        Ok(())
    }
}
