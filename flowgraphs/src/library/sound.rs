//! The sound of video tapes.

use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use tapeflow_blocks::capture::{CaptureOptions, CaptureSource, SampleType};
use tapeflow_blocks::output::{Files, Ledger};
use tapeflow_blocks::video::{
    BySystem, CarrierSound, Compander, CompressSound, FieldSound, FindCarriers, SOUND_RATE, SoundCapture,
    SoundFormat,
};

use super::analogue::{by_system, by_system_in, shelf, signal, with_shelf};
use super::video::writes_fields;
use crate::registry::{Params, PathRole, Step};
use crate::{BlockType, Param, Role, Setup};

/// It reads a second capture, which has the sound.
pub(crate) const SOUND_CAPTURE: Role = Role::local("sound_capture");

/// It applies the sound's emphasis in a recording.
pub(super) const SCAN: Role = Role::local("scan");

pub(super) fn with_sound_format(block: BlockType) -> BlockType {
    with_shelf(block).param(
        Param::flag("matrix", "the carriers have the sum and the difference, not a channel each")
            .default(false),
    )
}

pub(super) fn sound_format(params: Params) -> Result<SoundFormat> {
    let (time_constant, gain) = shelf(params)?;
    Ok(SoundFormat::new(time_constant, gain, params.get("matrix")?))
}

pub(crate) fn with_compander(block: BlockType) -> BlockType {
    let seconds = |name, meaning| Param::number(name, 0.0..=10.0, meaning);
    block
        .param(Param::flag("compander", "the tape has 2:1 noise reduction").default(false))
        .param(
            Param::number("expander_gain", 1e-3..=1e3, "its expander multiplies by this times the level")
                .default(1),
        )
        .param(
            seconds("weighting", "the seconds of the corner from which treble counts for more in that level")
                .default("240e-6"),
        )
        .param(Param::number("weighting_db", 0.0..=40.0, "how much more").default(0))
        .param(seconds("attack", "the seconds that the level takes to rise").default("5e-3"))
        .param(seconds("hold", "those that it then stays for").default(0))
        .param(seconds("release", "those that it takes to fall").default("70e-3"))
}

fn with_carriers(block: BlockType) -> BlockType {
    block.param(Param::list("carrier1", 1, "the hertz of the first")).param(Param::list(
        "carrier2",
        1,
        "the hertz of the second",
    ))
}

/// The parameters of a block that turns carriers into sound.
fn with_decoder(block: BlockType) -> BlockType {
    let deviation = |name| Param::number(name, 1.0..=1e9, "the hertz from that carrier that are full scale");
    let block =
        with_carriers(with_sound_format(block)).param(deviation("deviation1")).param(deviation("deviation2"));
    with_compander(block)
        .param(Param::integer("only", 0..=1, "gives just this channel").optional())
        .role(Role::SOUND)
}

impl Params<'_> {
    pub(crate) fn compander(self) -> Result<Option<Compander>> {
        let weighting = (self.get("weighting")?, 10f64.powf(self.get::<f64>("weighting_db")? / 20.0));
        let times = [self.get("attack")?, self.get("hold")?, self.get("release")?];
        let compander = Compander::new(self.get("expander_gain")?, weighting, times);
        Ok(self.get::<bool>("compander")?.then_some(compander))
    }

    fn companded(self, format: SoundFormat) -> Result<SoundFormat> {
        Ok(self.compander()?.into_iter().fold(format, SoundFormat::with_compander))
    }

    fn scales(self) -> Result<[(BySystem, f64); 2]> {
        let scale = |number: u8| {
            let carrier = by_system_in(self, &format!("carrier{number}"))?;
            anyhow::Ok((carrier, self.get(&format!("deviation{number}"))?))
        };
        Ok([scale(1)?, scale(2)?])
    }

    /// The stage that the parameters of a `field_sound` block describe.
    pub(crate) fn field_sound(self, ledger: &Ledger) -> Result<FieldSound> {
        let format = self.companded(sound_format(self)?)?;
        let sound = FieldSound::new(format, self.scales()?, self.optional("only")?, ledger.clone());
        Ok(sound.needing_carriers(self.get("needs_carriers")?))
    }

    fn sound_capture_options(self) -> Result<CaptureOptions> {
        let mut options = CaptureOptions::default();
        options.rate = self.optional("rate")?;
        options.channel = self.get("channel")?;
        options.sample_type = self.optional::<String>("sample_type")?.map(|name| name.parse()).transpose()?;
        Ok(options)
    }

    /// The file of a `sound_capture` block, opened only to be looked at.
    pub(crate) fn sound_capture_source(self) -> Result<CaptureSource> {
        let path: PathBuf = self.get("beside")?;
        CaptureSource::open(&path, &self.sound_capture_options()?, &Files::for_trial(), &Ledger::default())
    }
}

fn field_sound(setup: &mut Setup) -> Result<FieldSound> {
    setup.set_rate(Some(SOUND_RATE));
    let sound = Params(setup.params).field_sound(setup.ledger())?;
    if writes_fields(setup) { sound.named(setup.name) } else { Ok(sound) }
}

fn carrier_sound(setup: &mut Setup) -> Result<CarrierSound> {
    setup.set_rate(Some(SOUND_RATE));
    let params = Params(setup.params);
    let names: String = params.get("signals")?;
    let [first, second] = names.split([' ', ',']).filter(|name| !name.is_empty()).collect::<Vec<_>>()[..]
    else {
        bail!("`signals` is two names");
    };
    let format = params.companded(sound_format(params)?)?;
    let signals = [first.into(), second.into()];
    Ok(CarrierSound::new(signals, format, params.scales()?, params.optional("only")?, setup.ledger().clone()))
}

fn compress(setup: &mut Setup) -> Result<CompressSound> {
    // The compressor's loop is around the emphasis, so it goes by the block that applies that.
    let plan = setup.plan;
    let is_later = |step: &&Step| plan.upstream(step, 0).any(|earlier| earlier.name == setup.name);
    let scan = plan.steps.iter().filter(is_later).find(|step| step.has_role(SCAN));
    let format = sound_format(Params(&scan.context("it needs a `scan` block after it")?.params))?;
    Params(setup.params).companded(format).map(CompressSound::new)
}

fn sound_capture(setup: &mut Setup) -> Result<SoundCapture> {
    let rate = setup.rate().context("it needs a `cut_signals` block before it")?;
    let capture = SoundCapture::open(
        &setup.get::<PathBuf>("beside")?,
        &Params(setup.params).sound_capture_options()?,
        &setup.get::<String>("to")?,
        rate,
        setup.get("delay")?,
        setup.files(),
        setup.ledger(),
    )?;
    let is_cut = setup.plan.in_role(Role::CAPTURE).any(|step| step.params.contains_key("length"));
    Ok(capture.wanted_whole(!is_cut))
}

fn find_carriers(setup: &mut Setup) -> Result<FindCarriers> {
    let carriers = [by_system(setup, "carrier1")?, by_system(setup, "carrier2")?];
    Ok(FindCarriers::new(&setup.get::<String>("signal")?, carriers, setup.ledger().clone()))
}

pub(super) fn blocks() -> Vec<BlockType> {
    vec![
        with_decoder(BlockType::serial(
            "field_sound",
            "Gives the sound of the fields, as frames at 48 kHz",
            field_sound,
        ))
        .param(Param::flag("needs_carriers", "sound that lacks one is a loss").default(false)),
        with_decoder(BlockType::serial(
            "carrier_sound",
            "Gives sound that has no picture, as frames at 48 kHz, and lists where it lacks a carrier",
            carrier_sound,
        ))
        .param(Param::text("signals", "the names of the demodulated carriers").default("sound1 sound2")),
        with_carriers(BlockType::serial(
            "sound_system",
            "Finds from the sound's carriers whether it is NTSC or PAL, which the blocks after it go by",
            find_carriers,
        ))
        .param(signal()),
        BlockType::serial(
            "sound_capture",
            "Adds the same time of a second capture to each piece",
            sound_capture,
        )
        .param(Param::side_file("beside", PathRole::Input, "that capture").required())
        .param(Param::text("to", "the name of its signal").default("rf_sound"))
        .param(
            Param::number(
                "rate",
                1.0..=1e12,
                "samples a second; without it, what the file says, or else the first capture's",
            )
            .optional(),
        )
        .param(
            Param::choice("sample_type", SampleType::NAMES, "that of a raw file, whatever its name says")
                .optional(),
        )
        .param(Param::integer("channel", 0..=1023, "the channel, counted from 0").default(0))
        .param(Param::number("delay", -1e6..=1e6, "the seconds by which it was started later").default(0))
        .role(SOUND_CAPTURE),
        with_compander(BlockType::serial(
            "compress_sound",
            "Gives the sound of the fields its noise reduction, for the `scan` after it",
            compress,
        )),
    ]
}
