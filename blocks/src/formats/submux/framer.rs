//! Writing Submux.

use anyhow::{Context, Result, ensure};

use super::*;
use crate::multiplex::{BitWriter, Channel, ChannelType, Framer, Portion};

pub(super) struct SubmuxFramer {
    format: Submux,
    divider: u32,
    /// The words that fill brings each frame to.
    words: Option<usize>,
}

impl SubmuxFramer {
    pub(super) fn new(list: &ChannelList) -> Result<Self> {
        let rate_at = |divider: u32| MASTER_CLOCK_HZ / f64::from(FRAME_CLOCKS << divider);
        let fits =
            |&divider: &u32| list.frame_rate.is_none_or(|rate| (rate / rate_at(divider) - 1.0).abs() < 0.01);
        let divider =
            (0..8).find(fits).context("the `frame_rate` is 793.65, or that halved up to seven times")?;
        let words = list.bit_rate.map(|rate| (rate / rate_at(divider) / WORD as f64).round() as usize);
        ensure!(words <= Some(FRAME_CLOCKS as usize), "the `bit_rate` is more than 20,160 words a frame");
        Ok(SubmuxFramer { format: Submux::new(list)?, divider, words })
    }

    fn clock_hz(&self) -> f64 {
        MASTER_CLOCK_HZ / f64::from(1 << self.divider)
    }

    /// The clocks from one sample to the next, for a channel that the multiplexer samples.
    fn period_of(&self, channel: &Channel) -> Result<Option<u32>> {
        let lines = match channel.kind {
            ChannelType::Analogue | ChannelType::Stereo => 1,
            ChannelType::SampledSerial => 8,
            _ => return Ok(None),
        };
        let rate = channel.known_rate()?;
        let rate_at = |period: u32| self.clock_hz() / f64::from(period);
        let periods = (1..=self.format.sample_period.most())
            .filter(|period| FRAME_CLOCKS.is_multiple_of(period * lines));
        let miss = |&period: &u32| (rate_at(period) / rate).ln().abs();
        let nearest = periods.min_by(|a, b| miss(a).total_cmp(&miss(b))).unwrap_or(1);
        ensure!(
            (rate_at(nearest) - rate).abs() <= 1.0,
            "channel {}: a frame must hold a whole number of its samples. The nearest rate that does is {:.1}",
            channel.number,
            rate_at(nearest)
        );
        Ok(Some(nearest))
    }

    fn header(&self, frame: u64, portion: &Portion) -> Result<[u32; 3]> {
        let channel = portion.channel;
        let mut header = [0; 3];
        let (kind, width) = match channel.kind {
            ChannelType::Text | ChannelType::Time => (TEXT, 8),
            ChannelType::Serial | ChannelType::SampledSerial => (SERIAL, 1),
            ChannelType::Parallel => (PARALLEL, channel.bits()),
            ChannelType::Analogue => (ANALOGUE, channel.bits()),
            ChannelType::Stereo => (STEREO, channel.bits()),
        };
        ensure!(
            portion.bits() <= 0xFFFF,
            "channel {}: a frame holds at most 65,535 bits of it. Lower its rate, or raise `frame_rate`",
            channel.number
        );
        let period = self.period_of(channel)?;
        let is_empty = portion.samples == 0 && period.is_none();
        let fields = [
            (CHANNEL, channel.number.into()),
            (TYPE, kind),
            (FORMAT, width as u32 - 1),
            (BIT_COUNT, portion.bits() as u32),
            (STATUS, u32::from(is_empty) << 3),
        ];
        fields.into_iter().for_each(|(field, value)| field.put(&mut header, value));
        match period {
            _ if kind == TEXT => header[2] = frame as u32 & 0xFFFF,
            Some(period) => {
                let is_stereo = u32::from(kind == STEREO);
                let fields = [
                    (INTERNAL_CLOCK, 1),
                    (self.format.sample_period, period),
                    (self.format.left, is_stereo),
                    (self.format.right, is_stereo),
                ];
                fields.into_iter().for_each(|(field, value)| field.put(&mut header, value));
            }
            None => {
                self.format.time_delay.put(&mut header, (portion.delay_s * self.clock_hz()).round() as u32)
            }
        }
        Ok(header)
    }
}

impl Framer for SubmuxFramer {
    fn period_s(&self) -> f64 {
        f64::from(FRAME_CLOCKS) / self.clock_hz()
    }

    fn rate_of(&self, channel: &Channel) -> Result<f64> {
        let number = channel.number;
        ensure!(u32::from(number) < SYNC_CHANNEL, "channel {number}: the channels are 0 to 30");
        ensure!(channel.bits() <= 16, "channel {number}: a sample has at most 16 bits");
        Ok(match (channel.kind, self.period_of(channel)?) {
            (ChannelType::Time, _) => 0.0,
            (ChannelType::SampledSerial, Some(period)) => self.clock_hz() / f64::from(8 * period),
            (_, Some(period)) => self.clock_hz() / f64::from(period),
            (_, None) => channel.known_rate()?,
        })
    }

    fn write(&self, frame: u64, time: Stamp, portions: &[Portion], out: &mut BitWriter) -> Result<()> {
        let mut header = [SYNC >> 16, SYNC & 0xFFFF, 0];
        self.format.clock_divider.put(&mut header, self.divider);
        self.format.fill.put(&mut header, self.words.is_some().into());
        header.into_iter().for_each(|word| out.push(word, WORD));
        for portion in portions {
            if portion.channel.kind == ChannelType::Time {
                out.push(u32::from(portion.channel.number) << 3 | TIME, 8);
                let digits = [
                    (time.day, 10),
                    (time.hour, 6),
                    (time.minute, 8),
                    (time.second, 8),
                    (time.ticks / 100_000, 8),
                ];
                digits.into_iter().for_each(|(value, width)| out.push(Stamp::bcd(value), width));
                continue;
            }
            self.header(frame, portion)?.into_iter().for_each(|word| out.push(word, WORD));
            out.append(portion.data(), 0..portion.bits());
            out.pad(out.len().next_multiple_of(WORD), false);
        }
        let most = self.words.unwrap_or(FRAME_CLOCKS as usize);
        let needed = out.len() / WORD;
        ensure!(out.len() <= most * WORD, "the channels need {needed} words in a frame, and it has {most}");
        out.pad(self.words.unwrap_or(0) * WORD, true);
        Ok(())
    }
}
