//! Writing ADARIO.

use anyhow::{Context, Result, ensure};

use super::*;
use crate::multiplex::{BitWriter, Channel, ChannelType, Framer, Portion};

const USUAL_CLOCK_HZ: f64 = 4.8e6;

pub(super) struct AdarioFramer {
    format: Adario,
    clock_hz: f64,
    divisor: u32,
    year: u32,
    /// The days from those of the time code to those of the date.
    days_ahead: i64,
}

impl AdarioFramer {
    pub(super) fn new(list: &ChannelList) -> Result<Self> {
        let clock_hz = list.master_clock.unwrap_or(USUAL_CLOCK_HZ);
        let units = clock_hz / CLOCK_UNIT_HZ;
        ensure!(
            units.fract() == 0.0 && units <= MASTER_CLOCK.most().into(),
            "the `master_clock` is a multiple of 250 Hz up to 131 MHz"
        );
        let bits_per_second = |channel: &Channel| channel.rate.unwrap_or(0.0) * channel.sample_bits() as f64;
        let bit_rate: f64 = list.channels.iter().map(bits_per_second).sum();
        let room =
            (BLOCK_BITS - (SESSION_WORDS + (HEADER_WORDS + 1) * list.channels.len().min(16)) * WORD) as f64;
        let asked = list.frame_rate.or(list.bit_rate.map(|rate| rate / BLOCK_BITS as f64));
        // A longer block could have a first sample too late for its header to say.
        let divisor = asked
            .map_or((clock_hz * room / bit_rate).floor().min(65_536.0), |rate| (clock_hz / rate).round());
        ensure!(
            (1.0..=BLOCK_DIVISOR.most().into()).contains(&divisor),
            "the `master_clock` does not suit the rate of the blocks"
        );
        let start = list.start()?;
        let date = |text: &str| {
            let [year, month, day] =
                text.split('-').map(|part| part.trim().parse().ok()).collect::<Option<Vec<u32>>>()?[..]
            else {
                return None;
            };
            let day_of_year = days_before(year, month) + day;
            ((1..=12).contains(&month) && day > 0 && day_of_year <= days_before(year, month + 1))
                .then_some((year, day_of_year))
        };
        let dated = list.date.as_deref().map(|text| {
            date(text).with_context(|| format!("`date` is `{text}`, but must be like `1999-07-16`"))
        });
        let (year, day) = dated.transpose()?.unwrap_or((2000, start.day));
        Ok(AdarioFramer {
            format: Adario::new(list)?,
            clock_hz,
            divisor: divisor as u32,
            year,
            days_ahead: i64::from(day) - i64::from(start.day),
        })
    }

    /// The master clocks in a sample, for a channel that the multiplexer samples.
    fn divisor_of(&self, channel: &Channel) -> Option<u32> {
        let (rate, divisor) = channel.rate.map(|rate| (rate, (self.clock_hz / rate).round()))?;
        let fits =
            divisor <= self.format.rate.most().into() && (self.clock_hz / divisor - rate).abs() < 1e-6 * rate;
        (channel.is_analogue() && fits).then_some(divisor as u32)
    }

    fn date(&self, time: Stamp) -> u32 {
        let mut year = self.year;
        let mut day = (i64::from(time.day) + self.days_ahead).max(1) as u32;
        while day > days_before(year, 13) {
            day -= days_before(year, 13);
            year += 1;
        }
        let month = (1..=12).rfind(|&month| days_before(year, month) < day).unwrap_or(1);
        Stamp::bcd(year % 100 * 10_000 + month * 100 + day - days_before(year, month))
    }

    fn write_packet(&self, portion: &Portion, out: &mut BitWriter) -> Result<()> {
        let format = &self.format;
        let channel = portion.channel;
        let mut header = [0; HEADER_WORDS - 1];
        let width = channel.bits();
        let words = portion.bits() / WORD;
        ensure!(
            out.len() + (HEADER_WORDS + words) * WORD <= BLOCK_BITS,
            "the channels need more than 2,048 words in a block. Raise the `frame_rate`"
        );
        let has_whole_sample = portion.samples > (words * WORD).div_ceil(width);
        let divisor = self.divisor_of(channel);
        let delay = (portion.delay_s * self.clock_hz).round() as u32;
        ensure!(
            delay <= format.time_delay.most() + 1,
            "channel {}: a first sample comes later in its block than a header can say. Raise the `frame_rate`",
            channel.number
        );
        let lacking =
            if has_whole_sample { (WORD - portion.bits() % WORD).div_ceil(width) as u32 } else { 0 };
        let fields = [
            (format.channel, channel.number.into()),
            (format.format, WIDTHS.iter().position(|&known| known == width).unwrap_or(0) as u32),
            (format.word_count, words as u32),
            (format.partial_word_size, lacking),
            (format.internal_clock, divisor.is_some().into()),
            (format.digital, (!channel.is_analogue()).into()),
            (format.status, (portion.samples == 0).into()),
            (format.rate, divisor.unwrap_or((channel.known_rate()? / CLOCK_UNIT_HZ).round() as u32)),
            (format.time_delay, delay),
        ];
        fields.into_iter().for_each(|(field, value)| field.put(&mut header, value.min(field.most())));
        let data = (0..=words).rev().map(|word| portion.data().number(word * WORD, WORD));
        header.into_iter().chain(data).for_each(|word| out.push(word, WORD));
        Ok(())
    }
}

impl Framer for AdarioFramer {
    fn period_s(&self) -> f64 {
        f64::from(self.divisor) / self.clock_hz
    }

    fn rate_of(&self, channel: &Channel) -> Result<f64> {
        let number = channel.number;
        ensure!(number < 16, "channel {number}: the channels are 0 to 15");
        ensure!(
            matches!(channel.kind, ChannelType::Serial | ChannelType::Parallel | ChannelType::Analogue),
            "channel {number}: ADARIO has serial, parallel and analogue channels"
        );
        ensure!(
            WIDTHS.contains(&channel.bits()),
            "channel {number}: a sample has 1 to 8 bits, or an even number up to 24"
        );
        self.divisor_of(channel)
            .map_or(channel.known_rate(), |divisor| Ok(self.clock_hz / f64::from(divisor)))
    }

    fn write(&self, frame: u64, time: Stamp, portions: &[Portion], out: &mut BitWriter) -> Result<()> {
        let mut session = [SYNC >> 5, SYNC << 19, 0, 0, 0, 0, 0, 0];
        let fields = [
            (MASTER_CLOCK, (self.clock_hz / CLOCK_UNIT_HZ) as u32),
            (BLOCK_NUMBER, frame as u32),
            (DATE, self.date(time)),
            (TIME, Stamp::bcd(10_000 * time.hour + 100 * time.minute + time.second)),
            (BLOCK_DIVISOR, self.divisor),
            (OWN_MASTER_CLOCK, 1),
            (LAST_CHANNEL, portions.len() as u32 - 1),
        ];
        fields.into_iter().for_each(|(field, value)| field.put(&mut session, value));
        session.into_iter().for_each(|word| out.push(word, WORD));
        portions.iter().try_for_each(|portion| self.write_packet(portion, out))?;
        out.pad(BLOCK_BITS, true);
        Ok(())
    }
}
