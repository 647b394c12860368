//! The syntax of the commands (6.8.2), and their error codes (6.8.3).

use std::io::{self, BufRead, Read};

use super::clock::{GivenTime, decimal};

/// The bytes in a line, and in a TMATS file. A client that sends `ENDLESS` bytes with no end of line is dropped.
const LONGEST_LINE: usize = 4096;
const LARGEST_TMATS: usize = 1 << 20;
const ENDLESS: usize = 16 << 20;

pub(super) const SETUPS: u64 = 16;

/// 6.8.4.11.
pub(super) const HELP: [&str; 24] = [
    ".BIT",
    ".CRITICAL [n [mask]]",
    ".DECLASSIFY",
    ".DISMOUNT",
    ".DUB [location]",
    ".ERASE",
    ".EVENT [message]",
    ".FILES",
    ".FIND [value [mode]]",
    ".HEALTH [feature]",
    ".HELP",
    ".LOOP",
    ".MEDIA",
    ".MOUNT",
    ".PLAY [location]",
    ".RECORD [filename]",
    ".REPLAY [endpoint [mode]]",
    ".RESET",
    ".SETUP [n]",
    ".SHUTTLE [endpoint [mode]]",
    ".STATUS",
    ".STOP [mode]",
    ".TIME [start-time]",
    ".TMATS {mode} [n]",
];

/// Table 6-7.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Fault {
    InvalidCommand = 0,
    InvalidParameter = 1,
    InvalidMode = 2,
    NoMedia = 3,
    MediaFull = 4,
    CommandFailed = 5,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Unit {
    #[default]
    Blocks,
    Feet,
    Time,
}

/// The value and the mode of `.FIND` and `.SHUTTLE`. What the value means depends on the mode last given.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Target(pub(super) String, pub(super) Option<Unit>);

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Location {
    Here,
    Block(u64),
    File(String, u64),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Pace {
    /// That of the sink.
    External,
    /// That of the recording.
    Internal,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Command {
    Bit,
    Critical(Option<u64>, Option<u32>),
    Dismount,
    Erase { overwrite: bool },
    Event(Option<String>),
    Files,
    Find(Option<Target>),
    Health(Option<u64>),
    Help,
    Loop,
    Media,
    Mount,
    Play(Location, Pace),
    Record(Option<String>),
    Reset,
    Setup(Option<u64>),
    Shuttle(Option<Target>, Pace),
    Status,
    Stop { record: bool, play: bool },
    Time(Option<GivenTime>),
    TmatsWrite(Vec<u8>),
    TmatsRead,
    TmatsSave(u64),
    TmatsGet(u64),
}

/// 6.8.4.16. The name is only ever a label, never a path.
fn file_name(text: &str) -> Option<String> {
    let is_fit = text.len() <= 11 && text.starts_with(|first: char| first.is_ascii_alphabetic());
    (is_fit && text.bytes().all(|byte| byte.is_ascii_graphic() && !b"*/\\".contains(&byte)))
        .then(|| text.to_owned())
}

fn with_parameters(name: &str, words: &[&str]) -> Option<Command> {
    let upper: Vec<String> = words.iter().map(|word| word.to_ascii_uppercase()).collect();
    let upper: Vec<&str> = upper.iter().map(String::as_str).collect();
    let setup = |text: &str| decimal(text).filter(|&number| number < SETUPS && text.len() <= 2);
    let pace = if matches!(name, ".DUB" | ".REPLAY") { Pace::Internal } else { Pace::External };
    let target = || match upper[..] {
        [] => Some(None),
        [value] => Some(Some(Target(value.into(), None))),
        [value, "BLOCKS"] => Some(Some(Target(value.into(), Some(Unit::Blocks)))),
        [value, "FEET"] => Some(Some(Target(value.into(), Some(Unit::Feet)))),
        [value, "TIME"] => Some(Some(Target(value.into(), Some(Unit::Time)))),
        _ => None,
    };
    Some(match (name, &upper[..]) {
        (".BIT", []) => Command::Bit,
        (".CRITICAL", []) => Command::Critical(None, None),
        (".CRITICAL", [feature]) => Command::Critical(Some(decimal(feature)?), None),
        (".CRITICAL", [feature, mask]) if mask.len() <= 8 && !mask.starts_with('+') => {
            Command::Critical(Some(decimal(feature)?), Some(u32::from_str_radix(mask, 16).ok()?))
        }
        (".DECLASSIFY" | ".ERASE", []) => Command::Erase { overwrite: name == ".DECLASSIFY" },
        (".DISMOUNT", []) => Command::Dismount,
        (".FILES", []) => Command::Files,
        (".FIND", _) => Command::Find(target()?),
        (".HEALTH", []) => Command::Health(None),
        (".HEALTH", [feature]) => Command::Health(Some(decimal(feature)?)),
        (".HELP", []) => Command::Help,
        (".LOOP", []) => Command::Loop,
        (".MEDIA", []) => Command::Media,
        (".MOUNT", []) => Command::Mount,
        (".PLAY" | ".DUB", []) => Command::Play(Location::Here, pace),
        (".PLAY" | ".DUB", [_]) => match decimal(words[0]) {
            Some(block) => Command::Play(Location::Block(block), pace),
            None => Command::Play(Location::File(file_name(words[0])?, 0), pace),
        },
        (".PLAY" | ".DUB", [_, offset]) => {
            Command::Play(Location::File(file_name(words[0])?, decimal(offset)?), pace)
        }
        (".RECORD", []) => Command::Record(None),
        (".RECORD", [_]) => Command::Record(Some(file_name(words[0])?)),
        (".RESET", []) => Command::Reset,
        (".SETUP", []) => Command::Setup(None),
        (".SETUP", [number]) => Command::Setup(Some(setup(number)?)),
        (".SHUTTLE" | ".REPLAY", _) => Command::Shuttle(target()?, pace),
        (".STATUS", []) => Command::Status,
        (".STOP", [] | ["RECORD" | "PLAY"]) => {
            Command::Stop { record: upper != ["PLAY"], play: upper != ["RECORD"] }
        }
        (".TIME", []) => Command::Time(None),
        (".TIME", [time]) => Command::Time(Some(GivenTime::parse(time)?)),
        (".TMATS", ["WRITE"]) => Command::TmatsWrite(Vec::new()),
        (".TMATS", ["READ"]) => Command::TmatsRead,
        (".TMATS", ["SAVE"]) => Command::TmatsSave(0),
        (".TMATS", ["SAVE", number]) => Command::TmatsSave(setup(number)?),
        (".TMATS", ["GET"]) => Command::TmatsGet(0),
        (".TMATS", ["GET", number]) => Command::TmatsGet(setup(number)?),
        _ => return None,
    })
}

fn parse(line: &str, is_whole: bool) -> Result<Command, Fault> {
    let (name, rest) =
        line.split_once([' ', '\t']).map_or((line, ""), |(name, rest)| (name, rest.trim_start()));
    let name = name.to_ascii_uppercase();
    if name == ".EVENT" {
        // An asterisk in the list of events would end the reply.
        let plain = |character: char| {
            if character == '*' || !(' '..='~').contains(&character) { '?' } else { character }
        };
        return Ok(Command::Event((!rest.is_empty()).then(|| rest.chars().take(48).map(plain).collect())));
    }
    if !HELP.iter().any(|usage| usage.split(' ').next() == Some(&name)) {
        return Err(Fault::InvalidCommand);
    }
    with_parameters(&name, &rest.split_ascii_whitespace().collect::<Vec<_>>())
        .filter(|_| is_whole)
        .ok_or(Fault::InvalidParameter)
}

/// The start of the next line, with its end, and whether that is all of it. A line that the input's end cuts short is
/// dropped, since it might be the start of another command.
fn read_line(input: &mut impl BufRead, longest: usize) -> io::Result<Option<(Vec<u8>, bool)>> {
    let mut line = Vec::new();
    let mut rest = Vec::new();
    input.take(longest as u64).read_until(b'\n', &mut line)?;
    if line.ends_with(b"\n") {
        return Ok(Some((line, true)));
    }
    for _ in 0..ENDLESS / LONGEST_LINE {
        rest.clear();
        if input.take(LONGEST_LINE as u64).read_until(b'\n', &mut rest)? == 0 || rest.ends_with(b"\n") {
            break;
        }
    }
    Ok(rest.ends_with(b"\n").then_some((line, false)))
}

fn read_tmats(input: &mut impl BufRead) -> io::Result<Option<Result<Command, Fault>>> {
    let mut file = Vec::new();
    let mut sent = 0;
    while sent < ENDLESS
        && let Some((line, is_whole)) = read_line(input, LARGEST_TMATS)?
    {
        if line.trim_ascii().eq_ignore_ascii_case(b"END") {
            let command = (sent <= LARGEST_TMATS).then_some(Command::TmatsWrite(file));
            return Ok(Some(command.ok_or(Fault::InvalidParameter)));
        }
        sent += line.len() + usize::from(!is_whole);
        file.extend(line.into_iter().filter(|_| sent <= LARGEST_TMATS));
    }
    Ok(None)
}

/// The next command, or `None` at the end of the input.
pub(super) fn read(input: &mut impl BufRead) -> io::Result<Option<Result<Command, Fault>>> {
    while let Some((line, is_whole)) = read_line(input, LONGEST_LINE)? {
        match String::from_utf8_lossy(&line).trim() {
            "" if is_whole => {}
            // Any web page can make a browser send a request here, with commands in its body.
            text if ["GET /", "POST /", "PUT /"].iter().any(|start| text.starts_with(start)) => break,
            text => {
                return match parse(text, is_whole) {
                    Ok(Command::TmatsWrite(_)) => read_tmats(input),
                    command => Ok(Some(command)),
                };
            }
        }
    }
    Ok(None)
}
