//! The parts of a provisional format that its standard leaves to other documents, as a file that a user can write.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::de::DeserializeOwned;

use crate::output::Files;

/// The version of the files' format.
const VERSION: i64 = 1;

/// The end of a number that comes first.
#[derive(Clone, Copy, Debug, serde::Deserialize, PartialEq)]
#[serde(rename_all = "lowercase")]
pub(super) enum Order {
    Msb,
    Lsb,
}

impl Order {
    /// Turns a value of so many bits into a string with its first bit lowest, and back.
    pub(super) fn turn(self, value: u64, bits: usize) -> u64 {
        (if self == Order::Msb { value.reverse_bits() >> (64 - bits) } else { value })
            & u64::MAX >> (64 - bits)
    }
}

/// Reads the built-in TOML, with whatever the file at `path` sets in its place, and makes something of it.
pub(super) fn load<T: DeserializeOwned, U>(
    built_in: &str,
    path: Option<&Path>,
    files: &Files,
    make: impl FnOnce(T) -> Result<U>,
) -> Result<U> {
    let read = || {
        let mut tables: toml::Table = built_in.parse()?;
        if let Some(path) = path {
            overlay(&mut tables, crate::text::read(path, files)?.parse()?);
        }
        let version = tables.remove("version").and_then(|version| version.as_integer());
        ensure!(version == Some(VERSION), "this program reads only tables of version {VERSION}");
        make(tables.try_into()?)
    };
    read().with_context(|| path.map_or("the built-in tables".into(), |path| path.display().to_string()))
}

fn overlay(under: &mut toml::Table, over: toml::Table) {
    for (key, value) in over {
        match (under.get_mut(&key), value) {
            (Some(toml::Value::Table(under)), toml::Value::Table(over)) => overlay(under, over),
            (_, value) => drop(under.insert(key, value)),
        }
    }
}
