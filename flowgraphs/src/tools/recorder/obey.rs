//! What each command does (6.8.4), and in which states it may (6.8.5).

use std::thread;

use anyhow::Result;

use super::clock::{Clock, GivenTime, Time, decimal};
use super::command::{Command, Fault, HELP, Location, Pace, Target, Unit};
use super::health::{FEATURES, Feature, Warning};
use super::media::{self, BLOCK, Event, Index, MOST_ENTRIES, Media, Recording};
use super::play::Playback;
use super::signal::{Setup, built_in_test};
use super::{Deck, Recorder, State, Transport};
use crate::Registry;

/// There is no tape, so a foot is a nominal mebibyte.
const FOOT: u64 = 32 * BLOCK;

type Reply = Result<Vec<u8>, Fault>;

fn lines(lines: impl IntoIterator<Item = impl AsRef<str>>) -> Reply {
    Ok(lines.into_iter().flat_map(|line| [line.as_ref().as_bytes(), b"\r\n"].concat()).collect())
}

fn feature(number: u64) -> Result<&'static Feature, Fault> {
    FEATURES.get((number as usize).wrapping_sub(1)).ok_or(Fault::InvalidParameter)
}

fn tmats_file(setup: u64) -> String {
    format!("tapeflow-tmats-{setup:02}.txt")
}

fn is_valid(command: &Command, state: State) -> bool {
    let is_at_rest = matches!(state, State::Idle | State::Error);
    match command {
        Command::Critical(_, None)
        | Command::Event(None)
        | Command::Find(None)
        | Command::Setup(None)
        | Command::Time(None)
        | Command::Files
        | Command::Health(_)
        | Command::Help
        | Command::Media
        | Command::Reset
        | Command::Status => true,
        // A setup that fails its test can be left for another.
        Command::Bit | Command::Setup(_) => is_at_rest || state == State::Fail,
        Command::Event(_) => !matches!(state, State::Erase | State::Declassify),
        Command::Find(_) | Command::Loop | Command::Play(..) | Command::Shuttle(..) => {
            is_at_rest || state == State::Record
        }
        Command::Record(_) => is_at_rest || state == State::Play,
        Command::Stop { record, play } => {
            state == State::RecordAndPlay
                || (*record && state == State::Record)
                || (*play && state == State::Play)
        }
        _ => is_at_rest,
    }
}

impl Deck {
    fn media(&mut self) -> Result<&mut Media, Fault> {
        self.media.as_mut().ok_or(Fault::NoMedia)
    }

    /// Changes the index, if the media is mounted.
    fn change_index(&mut self, change: impl FnOnce(&mut Index)) -> Result<()> {
        self.media.as_mut().map_or(Ok(()), |media| media.change(change))
    }

    fn status(&self) -> Reply {
        let state = self.state();
        let warnings = self.warnings();
        let count = |is_critical: bool| {
            let bits = |(feature, mask): (&Feature, u32)| {
                (feature.word(&warnings) & if is_critical { mask } else { !mask }).count_ones()
            };
            FEATURES.iter().zip(self.masks).map(bits).sum::<u32>()
        };
        let played = |media: &Media| {
            let (_, extent) = media.file_at(self.play_point)?;
            (100 * (self.play_point.clamp(extent.start, extent.end) - extent.start))
                .checked_div(extent.end - extent.start)
        };
        let percent = match state {
            State::Record | State::RecordAndPlay => self.media.as_ref().map(Media::percent_used),
            State::Play => self.media.as_ref().and_then(played).or(Some(0)),
            _ => self.chore.map(|(_, percent)| percent),
        };
        let percent = percent.map_or(String::new(), |percent| format!(" {percent}%"));
        lines([format!("S {:02} {} {}{percent}", state as u8, count(false), count(true))])
    }

    /// The position that a target names, if it is on the media. Its mode holds from now on.
    fn locate(&mut self, Target(value, unit): Target) -> Result<Option<u64>, Fault> {
        let unit = unit.unwrap_or(self.unit);
        let now = self.clock.now();
        let point = self.play_point;
        let media = self.media()?;
        let end = media.end_of_data();
        let file = media.file_at(point).map(|(_, extent)| extent).unwrap_or_default();
        let position = match (value.as_str(), unit) {
            ("BOM" | "BOD", _) => Some(0),
            ("EOD" | "EOM", _) => Some(end),
            ("BOF", _) => Some(file.start),
            ("EOF", _) => Some(file.end),
            (_, Unit::Time) => {
                media.position_at(GivenTime::parse(&value).ok_or(Fault::InvalidParameter)?, now)
            }
            (_, Unit::Feet) => decimal(&value).ok_or(Fault::InvalidParameter)?.checked_mul(FOOT),
            (_, Unit::Blocks) => decimal(&value).ok_or(Fault::InvalidParameter)?.checked_mul(BLOCK),
        };
        self.unit = unit;
        Ok(position.filter(|&position| position <= end.next_multiple_of(BLOCK)))
    }

    fn points(&mut self) -> Reply {
        let unit = self.unit;
        let now = self.clock.now();
        let point = self.play_point;
        let media = self.media()?;
        let show = |position: u64| match unit {
            Unit::Blocks => position.div_ceil(BLOCK).to_string(),
            Unit::Feet => position.div_ceil(FOOT).to_string(),
            Unit::Time => media.time_at(position, now).unwrap_or(now).to_string(),
        };
        let play_point = if point == 0 { "BOD".into() } else { show(point) };
        lines([format!("F {} {play_point}", show(media.end_of_data()))])
    }
}

impl Recorder {
    fn failed(&self, error: anyhow::Error) -> Fault {
        (self.0.log)(&format!("{error:#}"));
        Fault::CommandFailed
    }

    fn setup(&self, number: u64) -> Result<Setup> {
        let setup = Setup::numbered(number, self.0.options.setups.as_deref())?;
        let registry = Registry::standard();
        setup.player(&registry)?.graph.plan(&registry, false)?;
        Ok(setup)
    }

    fn in_background(&self, work: impl FnOnce(&Recorder) + Send + 'static) {
        let recorder = self.clone();
        thread::spawn(move || work(&recorder));
    }

    fn show_progress(&self, percent: u64) {
        self.deck().chore.iter_mut().for_each(|chore| chore.1 = percent);
    }

    pub(super) fn test(&self, setup: u64) {
        let result =
            self.setup(setup).and_then(|setup| built_in_test(&setup, |percent| self.show_progress(percent)));
        let mut deck = self.deck();
        let result = result.and_then(|()| deck.media.as_ref().map_or(Ok(()), Media::save));
        deck.chore = None;
        deck.resting = State::Idle;
        deck.raise(Warning::TestFailed, false);
        if let Err(error) = result {
            deck.fail(Warning::TestFailed);
            (self.0.log)(&format!("the built-in test failed: {error:#}"));
        }
    }

    fn start_erasing(&self, deck: &mut Deck, overwrite: bool) -> Result<(), Fault> {
        let media = deck.media()?;
        let paths: Vec<_> =
            (0..media.index.files.len()).flat_map(|file| media::paths(media.folder(), file)).collect();
        // The old index has the events' texts. It is written over once a new one has taken its name.
        let old_index =
            media::open_plain(&media.folder().join(media::INDEX), true).ok().filter(|_| overwrite);
        deck.chore = Some((if overwrite { State::Declassify } else { State::Erase }, 0));
        self.in_background(move |recorder| {
            let erased = media::erase(&paths, overwrite, |percent| recorder.show_progress(percent));
            let mut deck = recorder.deck();
            let clear = |index: &mut Index| {
                index.files.clear();
                index.events.clear();
            };
            let result = erased.and_then(|()| deck.change_index(clear));
            let result =
                result.and_then(|()| Ok(old_index.map_or(Ok(()), |file| media::write_over(file, |_| {}))?));
            deck.chore = None;
            deck.play_point = 0;
            deck.raised = Vec::new();
            deck.resting =
                result.map_err(|error| recorder.failed(error)).map_or(State::Error, |()| State::Idle);
        });
        Ok(())
    }

    fn start_recording(&self, deck: &mut Deck, name: Option<String>) -> Result<(), Fault> {
        let number = deck.setup;
        let start = deck.clock.now();
        let media = deck.media()?;
        let file = media.index.files.len();
        let folder = media.folder().to_owned();
        if media.free_blocks() == 0 || file >= MOST_ENTRIES {
            return Err(Fault::MediaFull);
        }
        if let Some(path) = media::paths(&folder, file).iter().find(|path| path.symlink_metadata().is_ok()) {
            return Err(self
                .failed(anyhow::anyhow!("{} is in the way, and is not the recorder's own", path.display())));
        }
        let setup = self.setup(number).map_err(|error| self.failed(error))?;
        let name = name.unwrap_or(format!("file{}", file + 1));
        let recording = Recording { name, setup: number, bytes: 0, start, end: None, interrupted: false };
        media.change(|index| index.files.push(recording)).map_err(|error| self.failed(error))?;
        deck.recording = Transport::Running;
        deck.resting = State::Idle;
        deck.raised = Vec::new();
        self.in_background(move |recorder| recorder.record(&folder, file, &setup));
        Ok(())
    }

    fn start_playing(&self, deck: &mut Deck, from: u64, turn: Option<u64>, pace: Pace) -> Result<(), Fault> {
        let setup = self.setup(deck.setup).map_err(|error| self.failed(error))?;
        let playback = Playback { serial: deck.playbacks, from, turn, pace };
        deck.playing = Some(playback);
        deck.playbacks += 1;
        deck.play_point = from;
        deck.resting = State::Idle;
        deck.raise(Warning::SinkFailed, false);
        self.in_background(move |recorder| recorder.play(playback, &setup));
        Ok(())
    }

    /// The commands that move the media.
    fn drive(&self, deck: &mut Deck, command: Command) -> Result<(), Fault> {
        match command {
            Command::Erase { overwrite } => self.start_erasing(deck, overwrite),
            Command::Record(name) => self.start_recording(deck, name),
            Command::Loop => {
                let from = deck.media()?.end_of_data();
                if deck.recording == Transport::Stopped {
                    self.start_recording(deck, None)?;
                }
                self.start_playing(deck, from, None, Pace::External)
            }
            Command::Play(location, pace) => {
                let point = deck.play_point;
                let media = deck.media()?;
                let within = |extent: std::ops::Range<u64>, block: u64| {
                    Some(block.checked_mul(BLOCK)?.checked_add(extent.start)?)
                        .filter(|at| extent.contains(at))
                };
                let from = match location {
                    Location::Here => Some(point),
                    Location::Block(block) => within(0..media.end_of_data(), block),
                    Location::File(name, block) => {
                        let file =
                            media.index.files.iter().rposition(|file| file.name.eq_ignore_ascii_case(&name));
                        file.and_then(|file| within(media.extents().swap_remove(file), block))
                    }
                };
                self.start_playing(deck, from.ok_or(Fault::InvalidParameter)?, None, pace)
            }
            Command::Shuttle(target, pace) => {
                let from = deck.play_point;
                let turn = deck.locate(target.unwrap_or(Target("EOD".into(), None)))?;
                let turn = turn.filter(|&turn| turn > from).ok_or(Fault::InvalidParameter)?;
                self.start_playing(deck, from, Some(turn), pace)
            }
            Command::Find(Some(target)) => {
                let found = deck.locate(target)?;
                deck.play_point = found.unwrap_or(deck.play_point);
                deck.resting = if found.is_some() { State::Idle } else { State::Error };
                Ok(())
            }
            _ => Err(Fault::InvalidCommand),
        }
    }

    fn stop(deck: &mut Deck, record: bool, play: bool) {
        if record && deck.recording == Transport::Running {
            deck.recording = Transport::Stopping;
        }
        deck.playing.take_if(|_| play);
    }

    pub(super) fn obey(&self, command: Command) -> Reply {
        let deck = &mut *self.deck();
        if deck.is_powering_on || !is_valid(&command, deck.state()) {
            return Err(Fault::InvalidMode);
        }
        let now = deck.clock.now();
        let failed = |error| self.failed(error);
        match command {
            Command::Status => return deck.status(),
            Command::Help => return lines(HELP),
            Command::Find(None) => return deck.points(),
            Command::TmatsRead => return Ok(deck.tmats.clone()),
            Command::Media => {
                let media = deck.media()?;
                return lines([format!("MEDIA {BLOCK} {} {}", media.used_blocks(), media.free_blocks())]);
            }
            Command::Files => {
                let media = deck.media()?;
                let files = media.index.files.iter().zip(media.extents()).zip(1..);
                return lines(files.map(|((Recording { name, bytes, start, end, .. }, extent), number)| {
                    let block = extent.start / BLOCK;
                    format!("{number} {name} {block} {bytes} {start} {}", end.unwrap_or(now))
                }));
            }
            Command::Event(None) => {
                let events = deck.media()?.index.events.iter().zip(1..);
                return lines(events.map(|(event, number)| {
                    format!("{number} {} {} {}", event.time, event.block, event.text)
                }));
            }
            Command::Health(None) => {
                let warnings = deck.warnings();
                return lines(FEATURES.iter().zip(1..).map(|(feature, number)| {
                    format!("{number} {:08X} {}", feature.word(&warnings), feature.name)
                }));
            }
            Command::Health(Some(number)) => {
                let warnings = deck.warnings();
                let raised = feature(number)?.warnings.iter().filter(|(own, _)| warnings.contains(own));
                return lines(raised.map(|(_, text)| text));
            }
            Command::Critical(None, _) => {
                let masks = deck.masks.iter().zip(1..);
                return lines(masks.map(|(mask, number)| format!("{number} {mask:08X}")));
            }
            Command::Critical(Some(number), None) => {
                let bits = feature(number)?.warnings.iter().zip(0..);
                return lines(bits.map(|((_, text), bit)| format!("{:08X} {text}", 1u32 << bit)));
            }
            Command::Critical(Some(number), Some(mask)) => {
                let mut masks = deck.masks;
                masks[feature(number).map(|_| number as usize - 1)?] = mask;
                deck.change_index(|index| index.masks = masks.to_vec()).map_err(failed)?;
                deck.masks = masks;
                return lines([format!("{number} {mask:08X}")]);
            }
            Command::Setup(number) => {
                if let Some(number) = number {
                    self.setup(number).map_err(failed)?;
                    deck.change_index(|index| index.setup = number).map_err(failed)?;
                    deck.setup = number;
                }
                return lines([format!("SETUP {}", deck.setup)]);
            }
            Command::Time(given) => {
                // The examples of 6.8.4.23 take a missing day as day 0.
                let given = given.map(|given| given.on_day_of(Time(0)));
                deck.clock = given.map_or(deck.clock, Clock::set_to);
                return lines([format!("TIME {}", given.unwrap_or(now))]);
            }
            Command::Event(Some(text)) => {
                let media = deck.media()?;
                if media.index.events.len() >= MOST_ENTRIES {
                    return Err(Fault::MediaFull);
                }
                let event = Event { time: now, block: media.used_blocks(), text };
                media.change(|index| index.events.push(event)).map_err(failed)?;
            }
            Command::Bit => {
                let setup = deck.setup;
                deck.chore = Some((State::Bit, 0));
                self.in_background(move |recorder| recorder.test(setup));
            }
            Command::Mount if deck.media.is_some() => return Err(Fault::InvalidMode),
            Command::Mount => {
                deck.mount(Media::mount(&self.0.folder, self.0.options.capacity).map_err(failed)?)
            }
            Command::Dismount => drop(deck.media.take().ok_or(Fault::NoMedia)?),
            Command::Stop { record, play } => Recorder::stop(deck, record, play),
            Command::Reset => {
                Recorder::stop(deck, true, true);
                deck.is_powering_on = true;
            }
            Command::TmatsWrite(file) => deck.tmats = file,
            Command::TmatsSave(setup) => {
                let media = deck.media.as_ref().ok_or(Fault::NoMedia)?;
                media.store(&tmats_file(setup), &deck.tmats).map_err(failed)?;
            }
            Command::TmatsGet(setup) => {
                deck.tmats =
                    deck.media()?.load(&tmats_file(setup)).map_err(failed)?.ok_or(Fault::CommandFailed)?
            }
            command => self.drive(deck, command)?,
        }
        Ok(Vec::new())
    }
}
