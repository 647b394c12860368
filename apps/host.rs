//! Running a command within another program, which gets what it would have written to the terminal.

use std::cell::RefCell;

use clap::Parser;
use tapeflow_flowgraphs::Registry;

use crate::{Arguments, Status};

/// How a command went.
#[derive(Debug, Default)]
pub struct Transcript {
    /// What it would have exited with.
    pub status: u8,
    /// Its standard output.
    pub printed: String,
    /// Its summary and its warnings.
    pub said: Vec<String>,
    /// Why it failed, if it did.
    pub error: Option<String>,
}

thread_local! {
    /// A command speaks only from the thread that runs it, so a host may run several at once.
    static TRANSCRIPT: RefCell<Option<Transcript>> = const { RefCell::new(None) };
}

/// Acts on the transcript, if a host runs this command.
pub(crate) fn with<T>(action: impl FnOnce(&mut Transcript) -> T) -> Option<T> {
    TRANSCRIPT.with_borrow_mut(|transcript| transcript.as_mut().map(action))
}

pub(crate) fn is_present() -> bool {
    with(|_| ()).is_some()
}

/// Runs the command that has these arguments after its name. It sets no signal handler.
pub fn run_hosted(arguments: &[String], registry: &Registry) -> Transcript {
    TRANSCRIPT.set(Some(Transcript::default()));
    let words = ["tapeflow"].into_iter().chain(arguments.iter().map(String::as_str));
    let ended = match Arguments::try_parse_from(words) {
        Ok(arguments) => crate::run(arguments.command, registry)
            .map_err(|error| (Status::of(&error), format!("{error:#}"))),
        Err(error) => {
            let text = error.to_string();
            let reason = text.trim_start_matches("error: ").split("\n\n").next().unwrap_or_default();
            Err((Status::WrongUsage, reason.to_owned()))
        }
    };
    let transcript = TRANSCRIPT.take().unwrap_or_default();
    match ended {
        Ok(status) => Transcript { status: status as u8, ..transcript },
        Err((status, error)) => Transcript { status: status as u8, error: Some(error), ..transcript },
    }
}
