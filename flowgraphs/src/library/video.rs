//! Television and its tracking pilots.

use anyhow::{Context, Result, bail};
use tapeflow_blocks::medium::{Scanner, ScannerFaults};
use tapeflow_blocks::packet::Packet;
use tapeflow_blocks::runtime::PacketSourceBlock;
use tapeflow_blocks::video::*;

use super::analogue::{by_system, fallback, operation, signal, when};
use super::files::with_lead;
use super::sound::{SCAN, sound_format, with_sound_format};
use crate::registry::{Params, PathRole};
use crate::{BlockType, Param, Port, Role, Setup};

fn system(setup: &Setup) -> Result<Option<System>> {
    Ok(setup.optional::<String>("system")?.and_then(|name| System::named(&name)))
}

fn rate(setup: &Setup) -> Result<f64> {
    setup.rate().context("it needs a `cut_signals` block before it")
}

fn with_colour_under(block: BlockType) -> BlockType {
    block
        .param(Param::list("cycles", 1, "those of the carrier in a line"))
        .param(Param::list("first_turn", 1, "the degrees that one head turns its phase by on each line"))
        .param(Param::list("second_turn", 1, "those of the other"))
        .param(Param::list("burst_db", 1, "how much stronger the burst is recorded").default(0))
}

fn colour_under(setup: &Setup) -> Result<ColourUnder> {
    let turns = [by_system(setup, "first_turn")?, by_system(setup, "second_turn")?];
    let comb = setup.optional("comb")?.unwrap_or(false);
    Ok(ColourUnder::new(by_system(setup, "cycles")?, turns, by_system(setup, "burst_db")?, comb))
}

fn separator(setup: &mut Setup) -> Result<SyncSeparator> {
    let [lowest, highest] = setup.get::<Vec<f32>>("tips")?[..] else { bail!("`tips` is two levels") };
    let separator =
        SyncSeparator::new(&setup.get::<String>("signal")?, [lowest, highest], setup.get("depth")?)?;
    Ok(separator.only(when(setup)?))
}

fn find_system(setup: &mut Setup) -> Result<FindSystem> {
    let tip = setup.optional::<Vec<f64>>("tip")?.map(|_| by_system(setup, "tip")).transpose()?;
    Ok(FindSystem::new(system(setup)?, tip.zip(setup.optional("tolerance")?)).remembering(setup.ledger()))
}

/// Otherwise the run's window and checkpoints are those of some other unit.
pub(super) fn writes_fields(setup: &Setup) -> bool {
    setup.plan.has_role(Role::FIELD_OUTPUT)
}

fn cutter(setup: &mut Setup) -> Result<FieldCutter> {
    let cutter = FieldCutter::new(rate(setup)?);
    if writes_fields(setup) { cutter.within(setup.ledger()) } else { Ok(cutter) }
}

fn time_base(setup: &mut Setup) -> Result<TimeBase> {
    let mut sources = Sources::default();
    sources.luma = setup.get("luma")?;
    sources.chroma = setup.optional("chroma")?;
    sources.envelope = setup.optional("envelope")?;
    let sound: String = setup.optional("sound")?.unwrap_or_default();
    sources.sound = sound.split([' ', ',']).filter(|name| !name.is_empty()).map(str::to_owned).collect();
    let levels = [by_system(setup, "sync")?, by_system(setup, "white")?];
    let other = |name, own| match setup.optional::<Vec<f64>>(name)? {
        Some(_) => by_system(setup, name),
        None => Ok(own),
    };
    let others = [other("other_sync", levels[0])?, other("other_white", levels[1])?];
    Ok(TimeBase::new(sources, levels, setup.get("frequency")?)
        .with_fallback(others)
        .scaling_by_sync(setup.get("by_sync")?))
}

fn playback() -> Vec<BlockType> {
    // This is 30 fields at 40 MS/s. `merge` refuses a part that starts in a longer run of fields without a vertical sync.
    let lead = Param::number("lead", 1e6..=1e12, "the samples that are played before a part or a checkpoint")
        .default("20e6");
    vec![
        BlockType::stage("sync_separator", "Marks the sync pulses in luminance", separator)
            .param(signal())
            .param(Param::list("tips", 1, "the two levels between which their tips are sought"))
            .param(Param::number("depth", 1e-9..=1e12, "from there to blanking, as it usually is"))
            .param(fallback(
                "works only where no sync has been found, and then each signal `other_NAME` becomes `NAME`",
            ))
            .role(Role::SYNC_SEPARATOR),
        BlockType::serial(
            "tv_system",
            "Follows whether it has 525 lines or 625, which the blocks after it go by",
            find_system,
        )
        .param(Param::choice("system", &["ntsc", "pal"], "takes only this one").optional())
        .param(
            Param::list("tip", 1, "the frequency that the first recording's sync tips must have").optional(),
        )
        .param(Param::number("tolerance", 0.0..=1e12, "how far they may be from it").default("170e3")),
        BlockType::serial(
            "cut_fields",
            "Finds the lines of each field, and keeps time where there is none",
            cutter,
        )
        .role(Role::FIELD_CUTTER),
        BlockType::stage(
            "time_base",
            "Resamples each line from its sync to the next, with colour and sound, and finds dropouts",
            time_base,
        )
        .param(Param::text("luma", "the name of the luminance").default("luma"))
        .param(Param::list("sync", 1, "its level at the sync tip"))
        .param(Param::list("white", 1, "its level at white"))
        .param(Param::flag("by_sync", "a sync whose depth is a little off moves white with it").default(true))
        .param(Param::list("other_sync", 1, "the first where a fallback has found the sync").optional())
        .param(Param::list("other_white", 1, "the second there").optional())
        .param(Param::flag("frequency", "those are hertz, which change with the tape's speed").default(true))
        .param(Param::text("chroma", "the name of the colour-under band").optional())
        .param(Param::text("envelope", "that of the amplitude of the luminance's carrier").optional())
        .param(Param::text("sound", "those of the demodulated sound carriers").optional())
        .role(Role::TIME_BASE),
        with_colour_under(BlockType::stage(
            "colour_under_decode",
            "Decodes the colour of a tape: NTSC, PAL, PAL-M, SECAM or MESECAM",
            |setup| colour_under(setup),
        ))
        .param(Param::flag("comb", "averages lines, which cancels the next track's colour").default(true)),
        BlockType::stage(
            "composite_decode",
            "Takes the colour out of composite luminance, and decodes it",
            |_| Ok(CompositeColour),
        ),
        BlockType::serial(
            "pilot_tracker",
            "Gives the tracking error of 8 mm video, from its four pilots",
            |setup| Ok(PilotTracker::new(&setup.get::<String>("signal")?, rate(setup)?)),
        )
        .param(signal()),
        with_lead(
            BlockType::sink("video_sink", "Writes .tbc, .y4m or .png, and reports each field", |setup| {
                let sink =
                    VideoSink::create(&setup.path()?, setup.files(), setup.ledger().clone(), setup.rate())?;
                let [own, other]: [String; 2] = [setup.get("tape_format")?, setup.get("other_format")?];
                Ok(sink.of_format(&own).with_fallback(&other).with_scan(setup.optional("progressive")?))
            }),
            lead,
        )
        .param(Param::output_path())
        .param(Param::text("tape_format", "what the JSON of a .tbc calls the format").default("unknown"))
        .param(
            Param::text("other_format", "what the report calls that of a fallback").default("another format"),
        )
        .param(
            Param::flag("progressive", "each field of a .y4m is a frame; the first field otherwise decides")
                .optional(),
        )
        .role(Role::FIELD_OUTPUT),
    ]
}

fn source(setup: &mut Setup) -> Result<PacketSourceBlock<FieldSource>> {
    let mut options = SourceOptions::default();
    options.colour = setup.optional::<String>("system")?.and_then(|name| ColourSystem::named(&name));
    options.system = options.colour.map(ColourSystem::system);
    options.shape.is_progressive = setup.get("progressive")?;
    options.shape.is_plain = setup.get("plain_sync")?;
    options.shape.has_false_syncs = setup.get("macrovision")?;
    options.shape.depth = setup.get("sync_depth")?;
    options.fields = setup.optional("fields")?;
    options.sound = setup.optional("audio_file")?;
    options.tone = setup.get("tone")?;
    FieldSource::open(&setup.path()?, &options, setup.files(), setup.ledger()).map(PacketSourceBlock::new)
}

fn scanner(setup: &mut Setup) -> Result<Scanner> {
    let mut faults = ScannerFaults::default();
    let rate = setup.get("rate")?;
    faults.speed_error = setup.get("speed_error")?;
    faults.flutter = (setup.get("flutter")?, setup.get("flutter_hz")?);
    faults.skew = setup.get("skew")?;
    faults.loss = setup.get("loss")?;
    faults.seed = setup.get("seed")?;
    setup.set_rate(Some(rate));
    Ok(Scanner::new(&setup.get::<String>("signal")?, rate, faults))
}

fn recording() -> Vec<BlockType> {
    let pilots = |setup: &Setup| {
        let offset = (setup.get::<f64>("neighbours")? > 0.0).then_some(setup.get("offset")?);
        Ok(AddPilots::new(setup.get("amplitude")?, offset))
    };
    vec![
        BlockType::futuresdr(
            "field_source",
            "Reads a .tbc, or makes colour bars if its path is `bars`",
            vec![],
            vec![Port::of::<Packet<Field>>("output")],
            source,
        )
        .param(Param::input_path())
        .param(
            Param::choice(
                "system",
                &["ntsc", "pal", "pal-m", "secam", "mesecam"],
                "the colour on tape, and the lines of the bars or of a .tbc with no JSON; bars are otherwise NTSC",
            )
            .optional(),
        )
        .param(Param::flag("progressive", "the bars have 262 or 312 lines in each field").default(false))
        .param(Param::flag("plain_sync", "their vertical sync is one pulse, with no equalizing pulses").default(false))
        .param(Param::flag("macrovision", "they have its false syncs").default(false))
        .param(Param::number("sync_depth", 0.1..=1.05, "that of their sync, as a share of the standard's").default(1))
        .param(
            Param::integer(
                "fields",
                1..=1 << 40,
                "how many; a .tbc is repeated, and without it bars have 20",
            )
            .optional(),
        )
        .param(Param::side_file("audio_file", PathRole::Input, "the sound; without it, bars have 400 Hz"))
        .param(Param::number("tone", 0.0..=1.0, "the level of that, as a share of full scale").default("1/3"))
        .role(Role::FIELD_SOURCE),
        with_sound_format(BlockType::serial(
            "scan",
            "Gives `luma`, `chroma`, `sound1` and `sound2` for each track",
            |setup| sound_format(Params(setup.params)).map(Scan::new),
        ))
        .role(SCAN),
        with_colour_under(operation(
            "colour_under_encode",
            "Puts the colour on its low carrier",
            colour_under,
        )),
        operation("add_pilots", "Adds the tracking pilots of 8 mm video", pilots)
            .param(Param::number("amplitude", 0.0..=1.0, "that of a track's own").default(0.04))
            .param(
                Param::number(
                    "neighbours",
                    0.0..=1.0,
                    "unless 0, the head reads those of the neighbours too",
                )
                .by_preset([0.0, 1.0, 1.0]),
            )
            .param(
                Param::number("offset", -0.45..=0.45, "the head's, in track pitches toward the next track")
                    .default(0),
            ),
        BlockType::serial(
            "scanner",
            "Reads the tracks by turns; to the blocks after it, a cell is 50 ns",
            scanner,
        )
        .param(signal())
        .param(Param::number("rate", 1e6..=1e9, "samples a second").default("40e6"))
        .param(
            Param::number("speed_error", -0.1..=0.1, "how much too fast the heads run")
                .by_preset([0.0, 0.0, 0.002]),
        )
        .param(
            Param::number("flutter", 0.0..=0.05, "the peak wavering of that speed")
                .by_preset([0.0, 0.0005, 0.003]),
        )
        .param(Param::number("flutter_hz", 0.01..=1e3, "its frequency").default(25))
        .param(
            Param::number("skew", -2e-5..=2e-5, "the seconds by which every other track is early")
                .by_preset([0.0, 0.23e-6, 1.9e-6]),
        )
        .param(
            Param::number("loss", 0.0..=3.0, "the decibels lost for each megahertz")
                .by_preset([0.0, 0.8, 1.1]),
        )
        .param(super::medium::seed()),
    ]
}

pub(super) fn blocks() -> Vec<BlockType> {
    playback().into_iter().chain(recording()).collect()
}
