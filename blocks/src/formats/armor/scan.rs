//! The scan list: which channel each word of a frame belongs to.

use std::ops::Range;

use anyhow::{Context, Result, bail, ensure};

use super::{COUNTS, TIME_BITS};
use crate::multiplex::{Channel, ChannelList, ChannelType, Slot};

const LONGEST_FRAME: usize = 8 << 20;
/// The room that a channel with its own clock gets, over what its rate needs (6.7.3.6).
const MARGIN: f64 = 1.02;

/// A channel, and its bits in the frame.
#[derive(Clone, Debug)]
pub(super) struct Member {
    pub(super) number: u8,
    pub(super) kind: ChannelType,
    /// Of a sample.
    pub(super) width: usize,
    pub(super) slots: Vec<Range<usize>>,
}

impl Member {
    pub(super) fn bits(&self) -> usize {
        self.slots.iter().map(Range::len).sum()
    }

    fn of(channel: &Channel) -> Result<Self> {
        let fits = matches!(
            (channel.kind, channel.bits()),
            (ChannelType::Time | ChannelType::Serial, _)
                | (ChannelType::Parallel, 8)
                | (ChannelType::Analogue, 8 | 12)
        );
        ensure!(
            fits,
            "channel {}: ARMOR has time, serial, 8-bit parallel, and 8- or 12-bit analogue channels",
            channel.number
        );
        Ok(Member { number: channel.number, kind: channel.kind, width: channel.bits(), slots: Vec::new() })
    }

    /// The bits that its next entry in the scan list takes.
    fn bits_of(&self, words: Option<usize>) -> Result<usize> {
        let words = || {
            words
                .filter(|&words| words <= LONGEST_FRAME)
                .with_context(|| format!("channel {} needs its `words` in the scan list", self.number))
        };
        Ok(match self.kind {
            ChannelType::Time if self.slots.is_empty() => TIME_BITS,
            ChannelType::Time => bail!(
                "channel {}: one entry in the scan list stands for all three words of a time code",
                self.number
            ),
            ChannelType::Parallel if self.slots.is_empty() => {
                ensure!(
                    words()? == 2,
                    "channel {}: a parallel channel's first entry in the scan list is its 2 count words",
                    self.number
                );
                COUNTS
            }
            ChannelType::Serial => 16 * words()?,
            _ => self.width * words()?,
        })
    }
}

#[derive(Clone, Debug)]
pub(super) struct ScanList {
    /// In the order of their numbers.
    pub(super) members: Vec<Member>,
    pub(super) filler: Vec<Range<usize>>,
    pub(super) bits: usize,
    pub(super) frame_rate: f64,
}

/// The order of Table 6-3, with no filler to delay the first words, since its equations are not published.
fn built(list: &ChannelList) -> Result<Vec<Slot>> {
    let frame_rate =
        list.frame_rate.context("it needs a `scan` list, or a `frame_rate` to build one from")?;
    let mut channels: Vec<&Channel> = list.channels.iter().collect();
    let mut slots = Vec::new();
    let step = |channel: &Channel| match channel.kind {
        ChannelType::Time => 0,
        ChannelType::Serial => 1,
        ChannelType::Parallel => 2,
        _ => 3,
    };
    channels
        .sort_by(|a, b| step(a).cmp(&step(b)).then(a.rate.unwrap_or(0.0).total_cmp(&b.rate.unwrap_or(0.0))));
    for channel in channels {
        let samples = || channel.known_rate().map(|rate| rate / frame_rate);
        let words = match channel.kind {
            ChannelType::Time => vec![3],
            ChannelType::Serial => vec![2 + ((MARGIN * samples()? + 1.0) / 16.0).ceil() as usize],
            ChannelType::Parallel => vec![2, (MARGIN * samples()? + 1.0).ceil() as usize],
            _ => vec![samples()?.round() as usize],
        };
        let slot = |words| Slot { channel: Some(channel.number), words: Some(words), filler: None };
        slots.extend(words.into_iter().map(slot));
    }
    Ok(slots)
}

impl ScanList {
    pub(super) fn new(list: &ChannelList) -> Result<Self> {
        ensure!(!list.channels.is_empty(), "ARMOR needs a channel list with its scan list. Give --channels");
        list.fields([], 0, 0).context("ARMOR has no fields to move")?;
        ensure!(!list.is_signed(), "ARMOR's analogue samples are offset binary (6.7.3.7)");
        let mut members = list.channels.iter().map(Member::of).collect::<Result<Vec<_>>>()?;
        let mut filler = Vec::new();
        let mut bits = 32;
        for slot in list.scan.clone().map_or_else(|| built(list), Ok)? {
            let (slots, length) = match slot {
                Slot { channel: None, words: None, filler: Some(bytes) } => {
                    (&mut filler, bytes.saturating_mul(8))
                }
                Slot { channel: Some(number), words, filler: None } => {
                    let member = members.iter_mut().find(|member| member.number == number);
                    let member = member.with_context(|| {
                        format!("the scan list has a channel {number}, but no [[channel]] has that number")
                    })?;
                    let length = member.bits_of(words)?;
                    (&mut member.slots, length)
                }
                _ => bail!(
                    "an entry of the scan list is `{{ channel = N, words = N }}` or `{{ filler = BYTES }}`"
                ),
            };
            ensure!(length <= LONGEST_FRAME - bits, "a frame has at most 1 MiB");
            slots.extend((length > 0).then_some(bits..bits + length));
            bits += length;
        }
        ensure!(
            bits.is_multiple_of(8),
            "a frame is whole bytes, so it needs an even number of 12-bit words (6.7.3.3)"
        );
        for member in &members {
            let least =
                if matches!(member.kind, ChannelType::Serial | ChannelType::Parallel) { COUNTS } else { 0 };
            ensure!(member.bits() > least, "channel {} has no data words in the scan list", member.number);
            ensure!(
                least == 0 || (member.bits() - least) / member.width <= 0xFFFF,
                "channel {} has more in a frame than its count can say. Raise the `frame_rate`",
                member.number
            );
        }
        let frame_rate = list.frame_rate.or(list.bit_rate.map(|rate| rate / bits as f64));
        let frame_rate = frame_rate.context("it needs the `frame_rate` or the `bit_rate`")?;
        Ok(ScanList { members, filler, bits, frame_rate })
    }
}
