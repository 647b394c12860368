//! The sound of video tapes.

use anyhow::Result;
use tapeflow_blocks::output::Ledger;
use tapeflow_blocks::video::{FieldSound, SOUND_RATE, SoundFormat};

use super::analogue::{by_system_in, shelf, with_shelf};
use super::video::writes_fields;
use crate::registry::Params;
use crate::{BlockType, Param, Role, Setup};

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

impl Params<'_> {
    /// The stage that the parameters of a `field_sound` block describe.
    pub(crate) fn field_sound(self, ledger: &Ledger) -> Result<FieldSound> {
        let scale = |number: u8| {
            let carrier = by_system_in(self, &format!("carrier{number}"))?;
            anyhow::Ok((carrier, self.get(&format!("deviation{number}"))?))
        };
        let format = sound_format(self)?;
        Ok(FieldSound::new(format, [scale(1)?, scale(2)?], self.optional("only")?, ledger.clone()))
    }
}

fn field_sound(setup: &mut Setup) -> Result<FieldSound> {
    setup.set_rate(Some(SOUND_RATE));
    let sound = Params(setup.params).field_sound(setup.ledger())?;
    if writes_fields(setup) { sound.named(setup.name) } else { Ok(sound) }
}

pub(super) fn blocks() -> Vec<BlockType> {
    let deviation = |name| Param::number(name, 1.0..=1e9, "the hertz from it that are full scale");
    vec![
        with_sound_format(BlockType::serial(
            "field_sound",
            "Gives the sound of the fields, as frames at 48 kHz",
            field_sound,
        ))
        .param(Param::list("carrier1", 1, "the hertz of the first"))
        .param(deviation("deviation1"))
        .param(Param::list("carrier2", 1, "the hertz of the second"))
        .param(deviation("deviation2"))
        .param(Param::integer("only", 0..=1, "gives just this channel").optional())
        .role(Role::SOUND),
    ]
}
