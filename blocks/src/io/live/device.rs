//! Digitizers and DACs, whether or not this build can reach any.

use std::time::Duration;

use anyhow::Result;

use super::Digitizer;
#[cfg(feature = "soapy")]
use super::soapy as driver;
use crate::output::Ledger;
use crate::runtime::Sink;

/// Which device, and how to set it. What is left out stays as the device has it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DeviceOptions {
    /// SoapySDR's arguments, such as `driver=rx888`.
    pub args: String,
    /// Samples a second.
    pub rate: Option<f64>,
    /// In decibels.
    pub gain: Option<f64>,
    /// Counts from zero.
    pub channel: usize,
    /// How many a digitizer reads from there on, as frames with a sample of each. All get the same settings.
    pub channels: usize,
    /// The connector.
    pub antenna: Option<String>,
    /// What complex samples are centred on, in hertz.
    pub frequency: Option<f64>,
    /// Whether to use complex samples. Without it, real ones are used if the device has them.
    pub complex: Option<bool>,
    /// How long it may give or take nothing before it counts as gone.
    pub patience: Duration,
}

impl DeviceOptions {
    /// The device that these arguments pick.
    pub fn new(args: &str) -> Self {
        DeviceOptions {
            args: args.into(),
            rate: None,
            gain: None,
            channel: 0,
            channels: 1,
            antenna: None,
            frequency: None,
            complex: None,
            patience: Duration::from_secs(10),
        }
    }
}

#[cfg(not(feature = "soapy"))]
mod driver {
    use super::*;

    fn missing<T>() -> Result<T> {
        anyhow::bail!(
            "this build cannot use devices. Install SoapySDR (on Debian: apt-get install --no-install-recommends \
             libsoapysdr-dev pkg-config), and then: cargo install --locked --path . --features soapy"
        )
    }

    pub(super) fn list(_: &str) -> Result<Vec<[String; 2]>> {
        missing()
    }

    pub(super) fn receiver(_: &DeviceOptions, _: &Ledger) -> Result<Box<dyn Digitizer>> {
        missing()
    }

    pub(super) fn transmitter(_: &DeviceOptions, _: &Ledger) -> Result<Box<dyn Sink<In = i16>>> {
        missing()
    }
}

/// The arguments and the label of each attached device that matches `filter`.
pub fn devices(filter: &str) -> Result<Vec<[String; 2]>> {
    driver::list(filter)
}

/// Opens a digitizer. Complex samples are turned back into the real signal. Settings that it changed go to `ledger`.
pub fn open_device(options: &DeviceOptions, ledger: &Ledger) -> Result<Box<dyn Digitizer>> {
    driver::receiver(options, ledger)
}

/// Sends samples to a DAC. If it runs dry, the run fails, since the tape then has a hole.
pub struct DeviceSink(Box<dyn Sink<In = i16>>);

impl DeviceSink {
    /// Opens it. Settings that it changed go to `ledger`.
    pub fn open(options: &DeviceOptions, ledger: &Ledger) -> Result<Self> {
        driver::transmitter(options, ledger).map(DeviceSink)
    }
}

impl Sink for DeviceSink {
    type In = i16;

    fn feed(&mut self, samples: &[i16]) -> Result<()> {
        self.0.feed(samples)
    }

    fn finish(&mut self) -> Result<()> {
        self.0.finish()
    }
}
