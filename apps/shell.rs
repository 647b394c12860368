//! `tapeflow completions` and `tapeflow man`.

use anyhow::Result;
use clap::{Args, Command};

use crate::Status;
use crate::terminal::print;

/// Prints the completions for a shell
#[derive(Args)]
#[command(after_help = "Example:
  tapeflow completions bash > ~/.local/share/bash-completion/completions/tapeflow")]
pub struct Completions {
    /// The shell
    #[arg(ignore_case = true)]
    shell: clap_complete::Shell,
}

/// Prints the man page
#[derive(Args)]
#[command(after_help = "Example:
  tapeflow man > ~/.local/share/man/man1/tapeflow.1")]
pub struct Man {}

impl Completions {
    pub fn run(self, mut command: Command) -> Result<Status> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut command, "tapeflow", &mut script);
        print(&String::from_utf8(script)?)
    }
}

impl Man {
    /// One page, with a section for each subcommand.
    pub fn run(self, mut command: Command) -> Result<Status> {
        command.build();
        let mut page = Vec::new();
        let top = clap_mangen::Man::new(command.clone());
        top.render_title(&mut page)
            .and(top.render_name_section(&mut page))
            .and(top.render_synopsis_section(&mut page))
            .and(top.render_extra_section(&mut page))?;
        let mut page = String::from_utf8(page)?.replace(".SH EXTRA", ".SH DESCRIPTION\n.nf") + ".fi\n";
        for subcommand in command.get_subcommands().filter(|subcommand| subcommand.get_name() != "help") {
            let mut own = Vec::new();
            let man = clap_mangen::Man::new(subcommand.clone());
            man.render_description_section(&mut own)
                .and(man.render_synopsis_section(&mut own))
                .and(man.render_options_section(&mut own))?;
            subcommand.get_after_help().map_or(Ok(()), |_| man.render_extra_section(&mut own))?;
            let title = format!(".SH {}", subcommand.get_name().to_uppercase());
            page += &String::from_utf8(own)?
                .replace(".SH SYNOPSIS", ".PP")
                .replace(".SH OPTIONS", ".PP")
                .replace(".SH EXTRA", ".PP\n.nf")
                .replace(".SH DESCRIPTION", &title);
            page += ".fi\n";
        }
        print(&page)
    }
}
