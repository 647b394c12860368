//! The `tapeflow` command. It is a library only so that the Python package can run it, and has no interface for others.
#![doc(hidden)]

mod allocator;
mod blocks;
mod compare;
mod contents;
mod demo;
mod devices;
mod execute;
mod formats;
mod graph;
mod host;
mod identify;
mod interrupt;
mod live;
mod merge;
mod monitor;
mod mux;
mod options;
mod play;
mod probe;
mod record;
mod run;
mod serve;
mod shell;
mod terminal;

use std::path::Path;
use std::process::ExitCode;
use std::{env, panic};

pub use allocator::Allocator;
use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};
pub use host::{Transcript, run_hosted};
use tapeflow_blocks::futuresdr::runtime::config;
use tapeflow_blocks::futuresdr::tracing::subscriber::{self, NoSubscriber};
use tapeflow_blocks::output::Refusal;
use tapeflow_flowgraphs::{Mistake, Registry};

/// The electronics of a tape recorder, in software: from a digitized head signal to verified data, and back.
#[derive(Parser)]
#[command(
    version,
    max_term_width = 110,
    after_help = "\
Examples:
  tapeflow demo
  tapeflow play tape.sigmf-meta -f id1 -o data.bin --report report.json
  tapeflow record data.bin -f id1 -o tape.s8 --tape worn

Exit status: 0 all that was found is verified, 1 failed, 2 wrong usage, 3 finished with losses."
)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Demo(demo::Demo),
    Play(Box<play::Play>),
    Probe(probe::ProbeCapture),
    Record(record::Record),
    Merge(merge::Merge),
    Verify(merge::Verify),
    Mux(mux::Mux),
    Demux(mux::Demux),
    List(contents::List),
    Extract(contents::Extract),
    Convert(contents::Convert),
    Compare(compare::Compare),
    Run(run::Run),
    Graph(graph::PrintGraph),
    Blocks(blocks::Blocks),
    Formats(formats::Formats),
    Devices(devices::Devices),
    Serve(serve::Serve),
    Completions(shell::Completions),
    Man(shell::Man),
}

/// The exit statuses.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Status {
    Verified = 0,
    Failed = 1,
    WrongUsage = 2,
    Losses = 3,
}

/// Keeps FutureSDR from standard output and from a stranger's file. It acts on the whole process, so it is not for
/// the libraries to do, and it comes before any thread.
pub fn isolate_futuresdr() {
    // Without a subscriber, FutureSDR installs one that FUTURESDR_LOG would make write among the data.
    let _ = subscriber::set_global_default(NoSubscriber::new());
    // FutureSDR reads ./config.toml when first used, whoever's it is, so it is first used elsewhere.
    if Path::new("config.toml").exists()
        && let (Ok(here), Ok(elsewhere)) = (env::current_dir(), tempfile::tempdir())
        // The way back must be open.
        && env::set_current_dir(&here).is_ok()
        && env::set_current_dir(&elsewhere).is_ok()
    {
        let _ = panic::catch_unwind(config::config);
        let _ = env::set_current_dir(here);
    }
}

fn run(command: Command, registry: &Registry) -> Result<Status> {
    match command {
        Command::Demo(demo) => demo.run(registry),
        Command::Play(play) => play.run(registry),
        Command::Probe(probe) => probe.run(registry),
        Command::Record(record) => record.run(registry),
        Command::Merge(merge) => merge.run(),
        Command::Verify(verify) => verify.run(),
        Command::Completions(completions) => completions.run(Arguments::command()),
        Command::Man(man) => man.run(Arguments::command()),
        Command::Mux(mux) => mux.run(registry),
        Command::Demux(demux) => demux.run(registry),
        Command::List(list) => list.run(),
        Command::Extract(extract) => extract.run(),
        Command::Convert(convert) => convert.run(),
        Command::Compare(compare) => compare.run(registry),
        Command::Run(run) => run.run(registry),
        Command::Graph(graph) => graph.run(registry),
        Command::Blocks(blocks) => blocks.run(registry),
        Command::Formats(formats) => formats.run(registry),
        Command::Devices(devices) => devices.run(),
        Command::Serve(serve) => serve.run(),
    }
}

impl Status {
    fn of(error: &anyhow::Error) -> Self {
        if error.is::<Mistake>() || error.is::<Refusal>() { Status::WrongUsage } else { Status::Failed }
    }
}

/// Runs the command of this process.
pub fn main() -> ExitCode {
    allocator::return_free_pages_soon();
    let command = Arguments::parse().command;
    isolate_futuresdr();
    interrupt::survive_size_limit();
    let status = run(command, &Registry::standard()).unwrap_or_else(|error| {
        terminal::say(format_args!("error: {error:#}"));
        Status::of(&error)
    });
    ExitCode::from(status as u8)
}
