//! `tapeflow devices`.

use anyhow::Result;
use clap::Args;
use tapeflow_blocks::live::devices;

use crate::Status;
use crate::terminal::{print, say, table};

/// Lists the digitizers and DACs that SoapySDR finds
#[derive(Args)]
pub struct Devices {
    /// Looks only for these, such as driver=rx888
    #[arg(value_name = "ARGS", default_value = "", hide_default_value = true)]
    filter: String,
}

impl Devices {
    pub fn run(self) -> Result<Status> {
        let found = devices(&self.filter)?;
        if found.is_empty() {
            say(
                "no device was found. Check that it is plugged in, and that its SoapySDR module is installed",
            );
        }
        print(&table(found))
    }
}
