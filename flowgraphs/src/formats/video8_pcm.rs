//! The PCM sound of 8 mm video.

use anyhow::{Context, Result};
use futuresdr::runtime::BlockId;
use tapeflow_blocks::capture::{ByteSource, CaptureOptions, CaptureSource, Container};
use tapeflow_blocks::formats::video8_pcm::{
    BLOCK_BITS, BlockSearch, FieldAssembler, PcmFramer, PcmSound, SAMPLE_RATE, SoundSource,
};
use tapeflow_blocks::output::Basis;
use tapeflow_blocks::runtime::SourceBlock;

use crate::library::with_compander;
use crate::registry::Params;
use crate::{BlockType, Format, Param, Port, Role, Setup};

const SOUND_GUESS: &str = "the samples are in two's complement, and their noise reduction has no emphasis";

pub(super) const FORMAT: Format = Format {
    evidence: "one block's CRC from another decoder, and otherwise only itself",
    missing: Some("a trial, since the layout is another decoder's; and for PAL, the shuffle"),
    guesses: &[SOUND_GUESS],
    blocks,
    is_video: true,
    ..built_in!("video8-pcm", "the PCM sound of 8 mm video, in NTSC; provisional")
};

fn source(setup: &mut Setup) -> Result<BlockId> {
    let path = setup.path()?;
    if !matches!(Container::of(&path), Some(Container::Wav | Container::Flac)) {
        let source = ByteSource::open(&path, setup.files())?;
        setup.show_progress(source.progress());
        return Ok(setup.add(SourceBlock::new(source)));
    }
    let mut options = CaptureOptions::default();
    options.channels = 2;
    options.or_one = true;
    options.audio = true;
    let file = CaptureSource::open(&path, &options, setup.files(), setup.ledger())?;
    setup.show_progress(file.progress());
    let source = SoundSource::new(file, Params(setup.params).compander()?);
    Ok(setup.add(SourceBlock::new(source.with_context(|| path.display().to_string())?)))
}

fn assembler(setup: &mut Setup) -> Result<FieldAssembler> {
    // The fields are in order, as after `frame_order`.
    setup.signal.numbers = None;
    setup.ledger().note(
        "video8-pcm is provisional: no real signal has been tried. `tapeflow formats` says what is missing",
    );
    Ok(FieldAssembler::new(setup.audit()?, setup.ledger().clone()))
}

fn sound(setup: &mut Setup) -> Result<PcmSound> {
    setup.set_rate(Some(SAMPLE_RATE));
    if setup.plan.has_role(Role::CAPTURE_SINK) {
        setup.ledger().add_convention("sound", SOUND_GUESS, Basis::Guessed);
    }
    Params(setup.params).compander().map(PcmSound::new)
}

fn blocks() -> Vec<BlockType> {
    vec![
        with_compander(
            BlockType::new(
                "video8_pcm_source",
                "Reads a WAV or FLAC file as the samples of 8 mm's PCM, and any other file as it is",
                vec![],
                vec![Port::of::<u8>("output")],
                source,
            )
            .param(Param::input_path()),
        )
        .role(Role::DATA_SOURCE),
        BlockType::serial(
            "video8_pcm_frame",
            "Makes the blocks of each field, with both parities",
            |setup| PcmFramer::new(setup.get::<String>("sync")?.parse().context("`sync`")?),
        )
        .param(
            Param::text("sync", "its six cells, with a one for each transition; provisional")
                .default("10 10 10"),
        ),
        BlockType::stage(
            "video8_pcm_search",
            "Marks the blocks by their CRC, whatever their sync",
            |setup| {
                setup.signal.syncs = vec![String::new()];
                Ok(BlockSearch)
            },
        )
        .reaching(|_, _| BLOCK_BITS),
        BlockType::serial(
            "video8_pcm_fields",
            "Sorts the blocks into fields, corrects them by both parities, and gives their samples in order",
            assembler,
        ),
        with_compander(BlockType::serial(
            "video8_pcm_sound",
            "Gives their sound, as frames at 31.469 kHz",
            sound,
        ))
        .role(Role::SOUND),
    ]
}
