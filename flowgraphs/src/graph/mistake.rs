//! Mistakes in a graph or in the settings for one.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use codespan_reporting::diagnostic::{Diagnostic, Label};
use codespan_reporting::files::SimpleFile;
use codespan_reporting::term;

/// The text of a graph file.
pub(crate) type SourceFile = SimpleFile<String, String>;

/// A place in a graph file.
#[derive(Clone, Debug)]
pub(crate) struct Spot {
    pub(crate) file: Arc<SourceFile>,
    pub(crate) bytes: Range<usize>,
}

/// Something that the user wrote and must change. If it is in a graph file, the message quotes the line.
#[derive(Clone, Debug, thiserror::Error)]
pub struct Mistake {
    message: String,
    spot: Option<Spot>,
    help: Option<String>,
}

impl Mistake {
    /// A mistake that is in no file.
    pub fn new(message: impl Into<String>) -> Self {
        Mistake { message: message.into(), spot: None, help: None }
    }

    pub(crate) fn at(self, spot: &Option<Spot>) -> Self {
        Mistake { spot: spot.clone(), ..self }
    }

    /// Adds what to try.
    pub fn help(self, help: impl Into<String>) -> Self {
        Mistake { help: Some(help.into()), ..self }
    }

    /// Suggests the choice nearest to what was typed, or else lists them all.
    pub(crate) fn suggest<'a>(self, typed: &str, choices: impl IntoIterator<Item = &'a str>) -> Self {
        let typed = typed.to_lowercase();
        let choices = Vec::from_iter(choices);
        let likeness = |choice: &&str| strsim::jaro_winkler(&typed, choice);
        let nearest = choices.iter().copied().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
        match nearest {
            Some(nearest) if likeness(&nearest) > 0.8 => self.help(format!("did you mean `{nearest}`?")),
            Some(_) => self.help(format!("the choices are {}", choices.join(", "))),
            None => self.help("there are none"),
        }
    }
}

impl fmt::Display for Mistake {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)?;
        if let Some(Spot { file, bytes }) = &self.spot {
            let diagnostic = Diagnostic::error().with_label(Label::primary((), bytes.clone()));
            let quoted =
                term::emit_into_string(&term::Config::default(), &**file, &diagnostic).unwrap_or_default();
            // Its first line is a heading, and ours has been written.
            quoted.trim_end().lines().skip(1).try_for_each(|line| write!(f, "\n{line}"))?;
        }
        self.help.iter().try_for_each(|help| write!(f, "\n  help: {help}"))
    }
}
