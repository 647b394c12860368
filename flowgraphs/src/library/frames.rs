//! Frames by parameters.

use anyhow::{Context, Result, ensure};
use tapeflow_blocks::frames::{Deframer, FrameOrder, Framer, Layouts, Numbering, Recording};

use crate::{BlockType, Param, Setup};

fn layouts_param() -> Param {
    Param::table("layouts", "each kind of frame, under a name: its [fields and CRC](own-format.md#layouts)")
}

fn layouts(setup: &Setup) -> Result<Layouts> {
    Layouts::new(&setup.get("layouts")?)
}

fn framer(setup: &mut Setup) -> Result<Framer> {
    let cells = |name: &str| setup.get::<String>(name)?.parse().with_context(|| format!("`{name}`"));
    let mut recording = Recording::default();
    recording.number = setup.optional("number")?.zip(Some(setup.get("first")?));
    recording.copies = setup.get("copies")?;
    recording.blocks = setup.get("blocks")?;
    recording.lead_in = cells("lead_in")?;
    recording.lead_out = cells("lead_out")?;
    Framer::new(layouts(setup)?, recording)
}

fn deframer(setup: &mut Setup) -> Result<Deframer> {
    let layouts = layouts(setup)?;
    setup.signal.numbers = Some(layouts.numbering_fields());
    Deframer::new(layouts, &setup.signal.syncs, setup.ledger().clone())
}

fn order(setup: &mut Setup) -> Result<FrameOrder> {
    let fields = setup.signal.numbers.take().context("it needs a `deframe` block before it")?;
    let order =
        FrameOrder::default().evenly_spaced(setup.get("evenly_spaced")?).gathering(setup.get("gather")?);
    let Some(field) = setup.optional::<String>("number")? else {
        ensure!(!setup.params.contains_key("first"), "`first` needs `number`");
        return Ok(order);
    };
    ensure!(
        fields.contains(&field),
        "`{field}` is no number that each block has, and that a CRC of 16 bits or more covers"
    );
    let mut numbering = Numbering::by(&field);
    numbering.first = setup.optional("first")?;
    numbering.window = setup.get("window")?;
    Ok(order.numbered(numbering))
}

pub(super) fn blocks() -> Vec<BlockType> {
    vec![
        BlockType::serial(
            "frame",
            "Cuts bytes into frames, with their header fields, CRCs and syncs",
            framer,
        )
        .param(layouts_param())
        .param(Param::text("number", "the field that counts the blocks").optional())
        .param(Param::integer("first", 0..=i64::MAX, "its first value").default(0))
        .param(Param::integer("copies", 1..=16, "how often each block is written").default(1))
        .param(
            Param::integer("blocks", 1..=1024, "those in a packet, which the tape model takes for a track")
                .default(16),
        )
        .param(Param::text("lead_in", "the cells before the first block, like `1*2000`").default("0*0"))
        .param(Param::text("lead_out", "those after the last").default("0*0")),
        BlockType::stage("deframe", "Takes each frame apart, checks its CRC, and gives its data", deframer)
            .param(layouts_param()),
        BlockType::serial(
            "frame_order",
            "Gives each real frame once and in its place, and lists those that are missing",
            order,
        )
        .param(
            Param::text("number", "the field that counts the blocks. Without it they come in the order read")
                .optional(),
        )
        .param(Param::integer("first", 0..=i64::MAX, "the number of a recording's first block").optional())
        .param(
            Param::integer("window", 1..=256, "a copy may bear any of so many of the latest numbers")
                .default(1),
        )
        .param(
            Param::flag(
                "evenly_spaced",
                "the frames lie about evenly, so that time shows those that are lost",
            )
            .default(false),
        )
        .param(
            Param::flag(
                "gather",
                "short frames that a later code joins go on as one packet for each stretch",
            )
            .default(false),
        ),
    ]
}
