//! `tapeflow probe`.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use clap::Args;
use tapeflow_blocks::output::Files;
use tapeflow_flowgraphs::{Alternative, Channels, Diagnosis, Probe, Registry, advice, with_prefix};

use crate::Status;
use crate::identify::{Channel, diagnose, identify_channels, nothing_found, warn};
use crate::options::CaptureOptions;
use crate::terminal::{print, say, table};

/// Says what a capture holds and how good it is, from its start. A signal of no known format is analysed
#[derive(Args)]
#[command(after_help = "Examples:
  tapeflow probe tape.s8 --rate 40M
  tapeflow probe unknown.s8 --html unknown.html --graph unknown.toml")]
pub struct ProbeCapture {
    /// The capture, or - for standard input
    capture: PathBuf,

    #[command(flatten)]
    reading: CaptureOptions,

    /// Writes the analysis as JSON
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,

    /// Writes it as a page, with pictures of the signal
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,

    /// Writes a graph that reads the signal as far as the analysis goes, for `tapeflow run`
    #[arg(long, value_name = "FILE")]
    graph: Option<PathBuf>,

    /// Replaces output files that exist
    #[arg(long)]
    force: bool,
}

/// The findings and the advice for a signal that no format plays.
fn findings(diagnosis: &Diagnosis) -> Vec<(&'static str, Option<String>)> {
    let facts = diagnosis.facts().into_iter().map(|fact| {
        let certainty = fact.certainty.map_or(String::new(), |certainty| format!(" ({certainty})"));
        (fact.name, Some(fact.text + &certainty))
    });
    facts.chain(diagnosis.causes().into_iter().map(|cause| ("advice", Some(cause)))).collect()
}

fn describe(channel: &Channel, diagnosis: Option<&Diagnosis>) -> Result<String> {
    let found = channel.finding.best.as_ref();
    let signal = channel.as_found().signal(channel.finding.samples_tried)?;
    let levels = signal.levels.in_low_bits().unwrap_or(signal.levels);
    let low_bits = signal.levels.in_low_bits().and(signal.levels.low_bits);
    let totals = found.map(|(_, totals)| totals);
    let samples_per_bit = totals.and_then(|totals| totals.samples_per_bit);
    let sample_rate = signal.rate.map_or("unknown; --rate gives it".into(), |rate| with_prefix(rate, "S/s"));
    let bit_rate = signal.rate.zip(samples_per_bit).map(|(rate, count)| rate / count);
    let [rms, offset, clipped] = [levels.rms, levels.offset, levels.clipped].map(|share| 100.0 * share);
    let tracking_error = totals.and_then(|totals| totals.pilot?.tracking_error);
    let facts = [
        ("channel", channel.number.map(|number| number.to_string())),
        ("format", Some(found.map_or("none found", |(format, _)| format.name).to_owned())),
        ("sample rate", Some(sample_rate)),
        (
            "sample type",
            low_bits.map(|kind| format!("{kind}, at the low end of 16 bits, since it clips there")),
        ),
        ("bit rate", bit_rate.map(|rate| with_prefix(rate, "bit/s"))),
        ("samples a bit", samples_per_bit.map(|count| format!("{count:.2}"))),
        ("level", Some(format!("{rms:.1} % of full scale rms, offset {offset:+.1} %"))),
        ("clipping", Some(format!("{clipped:.2} % of samples"))),
        ("SNR", totals.and_then(crate::execute::snr)),
        ("first address", totals.and_then(|totals| totals.first_address).map(|address| address.to_string())),
        ("tracking error", tracking_error.map(|error| format!("{error:+.2} of a track"))),
    ];
    let more = match found {
        Some((format, totals)) => {
            advice(&levels, format, totals).into_iter().map(|advice| ("advice", Some(advice))).collect()
        }
        None => diagnosis.map(findings).unwrap_or_default(),
    };
    Ok(table(facts.into_iter().chain(more).filter_map(|(name, value)| Some([name.to_owned(), value?]))))
}

/// What the channels hold, and the analysis of one of them if that is needed.
type Examined<'a> = (Vec<Channel<'a>>, Option<(usize, Diagnosis)>);

impl ProbeCapture {
    fn outputs(&self) -> [Option<&Path>; 3] {
        [&self.report, &self.html, &self.graph].map(Option::as_deref)
    }

    /// A long search for a known format is spared where the start of the capture has frames of another.
    fn examine<'a>(&self, whole: &Probe<'a>) -> Result<Examined<'a>> {
        let has_chosen = self.reading.channel.is_some();
        let mut channels = identify_channels(&whole.briefly(), has_chosen)?;
        let is_settled = |channels: &[Channel]| channels.iter().any(Channel::is_verified);
        let mut diagnosis = (!is_settled(&channels)).then(|| diagnose(&mut channels)).transpose()?;
        // Formats whose tracks lie side by side have no period to compare.
        let is_single = has_chosen || whole.signal(0)?.channels == 1;
        let is_foreign = diagnosis.as_ref().is_some_and(|(_, diagnosis)| {
            diagnosis.is_of_a_variant() || (is_single && diagnosis.has_foreign_frames())
        });
        if !is_foreign && !channels.iter().all(Channel::is_verified) {
            channels = identify_channels(whole, has_chosen)?;
            // What the longer trials have found is put to the same test.
            if channels.iter().any(|channel| channel.finding.best.is_some()) {
                diagnosis = (!is_settled(&channels)).then(|| diagnose(&mut channels)).transpose()?;
            }
        }
        let is_needed = self.outputs().iter().any(Option::is_some)
            || channels.iter().all(|channel| channel.finding.best.is_none());
        if diagnosis.is_none() && is_needed {
            diagnosis = Some(diagnose(&mut channels)?);
        }
        Ok((channels, diagnosis))
    }

    pub fn run(self, registry: &Registry) -> Result<Status> {
        let whole = self.reading.probe(registry, &self.capture);
        let files = Files::new(self.force);
        whole.protect_in(&files)?;
        self.tell(registry, &whole, &files).inspect_err(|_| drop(files.abandon(false)))
    }

    fn tell(&self, registry: &Registry, whole: &Probe, files: &Files) -> Result<Status> {
        let create = |path: &Option<PathBuf>| path.as_ref().map(|path| files.create(path)).transpose();
        let report = create(&self.report)?;
        let html = create(&self.html)?;
        let (channels, diagnosis) = self.examine(whole)?;
        let describe = |(index, channel): (usize, &Channel)| {
            describe(
                channel,
                diagnosis.as_ref().filter(|(own, _)| *own == index).map(|(_, diagnosis)| diagnosis),
            )
        };
        let mut text = channels.iter().enumerate().map(describe).collect::<Result<Vec<_>>>()?.join("\n");
        let mut formats = channels.iter().filter_map(|channel| Some(channel.finding.best.as_ref()?.0));
        if let (Some(format), Some(_)) = (formats.next(), formats.next())
            && let Some((_, Channels::Heads)) = whole.with_heads_of(format, Alternative::OnlyOn(0))
        {
            text +=
                "\nThe channels are the heads of one scanner, and `play` puts their tracks in one order\n";
        }
        if self.outputs().contains(&Some(Path::new("-"))) {
            say(text.trim_end());
        } else {
            print(&text)?;
        }
        warn(&channels[0].as_found());
        let Some((index, diagnosis)) = diagnosis else { return Ok(Status::Verified) };
        diagnosis.write_to(report, html)?;
        match diagnosis.graph() {
            Some(text) => {
                create(&self.graph)?.iter_mut().try_for_each(|output| output.write(text.as_bytes()))?
            }
            None if self.graph.is_some() => say("warning: no clock was found, so no graph is written"),
            None => {}
        }
        files.commit()?;
        if channels.iter().all(|channel| channel.finding.best.is_none()) {
            bail!(nothing_found(registry, channels.get(index).unwrap_or(&channels[0]), &diagnosis));
        }
        Ok(Status::Verified)
    }
}
