//! Writing ARMOR.

use anyhow::{Context, Result, ensure};

use super::*;
use crate::multiplex::{Channel, Framer, Portion, setup_blocks};
use crate::text::read_small;

/// A principal block of VLDS.
const USUAL_TAPE_BLOCK: usize = 65_536;

pub(super) struct ArmorFramer {
    scan: ScanList,
    lead: Vec<u8>,
}

impl ArmorFramer {
    pub(super) fn new(list: &ChannelList, files: &Files) -> Result<Self> {
        let tape_block = list.tape_block.unwrap_or(USUAL_TAPE_BLOCK);
        ensure!(tape_block <= 1 << 20, "a `tape_block` has at most 1 MiB");
        let setup = list
            .setup
            .as_ref()
            .map(|path| read_small(path, files).with_context(|| path.display().to_string()));
        Ok(ArmorFramer {
            scan: ScanList::new(list)?,
            lead: setup.transpose()?.map_or(Vec::new(), |body| setup_blocks(&body, tape_block)),
        })
    }
}

/// All of a channel's words in one frame.
fn words_of(member: &Member, portion: &Portion, time: Stamp) -> Result<Vec<u8>> {
    let mut words = BitWriter::default();
    match member.kind {
        ChannelType::Time => {
            let digits = [
                (time.day, 10),
                (time.hour, 7),
                (time.minute, 7),
                (time.second, 8),
                (time.ticks / 10_000, 16),
            ];
            digits.into_iter().for_each(|(value, width)| words.push(Stamp::bcd(value), width));
            words.push(time.ticks % 10_000, 16);
        }
        ChannelType::Analogue => {}
        _ => words.push(portion.samples as u32 * 0x1_0001, COUNTS),
    }
    words.append(portion.data(), 0..portion.bits());
    ensure!(
        words.len() <= member.bits(),
        "channel {}: its rate needs more words than the scan list gives it",
        member.number
    );
    words.pad(member.bits(), true);
    Ok(words.into_bytes())
}

impl Framer for ArmorFramer {
    fn period_s(&self) -> f64 {
        1.0 / self.scan.frame_rate
    }

    fn rate_of(&self, channel: &Channel) -> Result<f64> {
        let member = self.scan.members.iter().find(|member| member.number == channel.number);
        let Some(member) = member.filter(|member| member.kind == ChannelType::Analogue) else {
            return if channel.kind == ChannelType::Time { Ok(0.0) } else { channel.known_rate() };
        };
        let rate = (member.bits() / member.width) as f64 * self.scan.frame_rate;
        ensure!(
            channel.rate.is_none_or(|own| (own - rate).abs() <= 1.0),
            "channel {}: its words in the scan list come to {rate:.1} samples a second, which is not its rate",
            channel.number
        );
        Ok(rate)
    }

    fn lead(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.lead)
    }

    fn write(&self, _: u64, time: Stamp, portions: &[Portion], out: &mut BitWriter) -> Result<()> {
        let members = self.scan.members.iter().zip(portions);
        let words =
            members.map(|(member, portion)| words_of(member, portion, time)).collect::<Result<Vec<_>>>()?;
        let mut slots = Vec::new();
        for (member, words) in self.scan.members.iter().zip(&words) {
            let mut done = 0;
            for slot in &member.slots {
                slots.push((slot.start, BitReader::new(words), done..done + slot.len()));
                done += slot.len();
            }
        }
        slots.sort_by_key(|&(start, ..)| start);
        out.push(SYNC, 32);
        for (start, words, own) in slots {
            out.pad(start, true);
            out.append(words, own);
        }
        out.pad(self.scan.bits, true);
        Ok(())
    }
}
