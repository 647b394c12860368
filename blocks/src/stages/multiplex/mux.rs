//! Sharing out the channels' samples among the frames.

use std::io::{Cursor, Read};

use anyhow::{Result, ensure};

use super::inputs::Input;
use super::{BitReader, BitWriter, Channel, ChannelList, Stamp};
use crate::output::{Files, Ledger};
use crate::runtime::Source;

/// The samples of a channel that fall within one frame.
pub(crate) struct Portion<'a> {
    pub(crate) channel: &'a Channel,
    data: Vec<u8>,
    pub(crate) samples: usize,
    /// From the start of the frame to the first of them.
    pub(crate) delay_s: f64,
}

impl Portion<'_> {
    pub(crate) fn bits(&self) -> usize {
        self.samples * self.channel.sample_bits()
    }

    pub(crate) fn data(&self) -> BitReader<'_> {
        BitReader::new(&self.data)
    }
}

/// How a format writes its frames.
pub(crate) trait Framer: Send + 'static {
    fn period_s(&self) -> f64;

    /// The rate at which it takes a channel's samples. It refuses a channel that it cannot carry.
    fn rate_of(&self, channel: &Channel) -> Result<f64>;

    /// What comes before the first frame.
    fn lead(&mut self) -> Vec<u8> {
        Vec::new()
    }

    /// Appends frame number `frame`, with a portion for each channel in the order of their numbers.
    fn write(&self, frame: u64, time: Stamp, portions: &[Portion], out: &mut BitWriter) -> Result<()>;
}

/// Multiplexes the files of a [`ChannelList`], until the longest ends. Analogue channels go on with silence.
pub struct Mux {
    list: ChannelList,
    framer: Box<dyn Framer>,
    /// For each channel: its file, its rate, and the samples whose time has come.
    inputs: Vec<(Input, f64, u64)>,
    frames: u64,
    ready: Cursor<Vec<u8>>,
}

impl Mux {
    /// Opens the files, and then makes the framer, since a file may give its channel's rate.
    pub(crate) fn new<F: Framer>(
        mut list: ChannelList,
        files: &Files,
        ledger: &Ledger,
        framer: impl FnOnce(&ChannelList) -> Result<F>,
    ) -> Result<Self> {
        let is_signed = list.is_signed();
        let open = |channel: &mut Channel| Input::open(channel, is_signed, files, ledger);
        let opened: Result<Vec<Input>> = list.channels.iter_mut().map(open).collect();
        let made = opened.and_then(|inputs| {
            ensure!(
                list.channels.iter().any(|channel| channel.file.is_some()),
                "it lists no channel with a file"
            );
            let framer = framer(&list)?;
            let timed = list.channels.iter().zip(inputs).map(|(channel, input)| {
                let rate = framer.rate_of(channel)?;
                ensure!(
                    rate * framer.period_s() < 1e7,
                    "channel {}: its samples do not fit in a frame",
                    channel.number
                );
                Ok((input, rate, 0))
            });
            Ok((timed.collect::<Result<_>>()?, framer))
        });
        let (inputs, mut framer) = list.blamed(made)?;
        let ready = Cursor::new(framer.lead());
        Ok(Mux { list, framer: Box::new(framer), inputs, frames: 0, ready })
    }

    /// The next frame, unless all the files have ended.
    fn next_frame(&mut self) -> Result<Option<Vec<u8>>> {
        let period_s = self.framer.period_s();
        let mut portions = Vec::new();
        let mut has_more = false;
        let start_s = self.frames as f64 * period_s;
        for (channel, (input, rate, due)) in self.list.channels.iter().zip(&mut self.inputs) {
            has_more |= input.has_more(channel.sample_bits())?;
            // An analogue channel keeps to the multiplexer's clock, so it waits with silence.
            let delay = if channel.is_analogue() { 0.0 } else { channel.delay };
            let silent = if channel.is_analogue() { (channel.delay * *rate).round() as u64 } else { 0 };
            let by_the_end =
                (((self.frames + 1) as f64 * period_s - delay) * *rate * (1.0 - 1e-13) - 1e-6).ceil() as u64;
            let wanted = (by_the_end - *due) as usize;
            let waiting = silent.min(by_the_end).saturating_sub(*due) as usize;
            let mut data = BitWriter::default();
            let read = input.take((wanted - waiting) * channel.sample_bits())?;
            let add_silence = |data: &mut BitWriter, samples: usize| {
                while data.len() < samples * channel.sample_bits() {
                    data.push(u32::from(!self.list.is_signed()) << (channel.bits() - 1), channel.bits());
                }
            };
            add_silence(&mut data, waiting);
            let len = read.len();
            data.append(BitReader::new(&read.into_bytes()), 0..len);
            add_silence(&mut data, if channel.is_analogue() { wanted } else { 0 });
            let samples = data.len() / channel.sample_bits();
            let delay_s = if samples > 0 { (delay + *due as f64 / *rate - start_s).max(0.0) } else { 0.0 };
            portions.push(Portion { channel, data: data.into_bytes(), samples, delay_s });
            *due = by_the_end;
        }
        let mut frame = BitWriter::default();
        let time = self.list.start()?.after(start_s);
        self.list.blamed(self.framer.write(self.frames, time, &portions, &mut frame))?;
        self.frames += 1;
        Ok(has_more.then(|| frame.into_bytes()))
    }
}

impl Source for Mux {
    type Out = u8;

    fn read(&mut self, out: &mut [u8]) -> Result<usize> {
        let mut count = 0;
        while count < out.len() {
            if self.ready.position() == self.ready.get_ref().len() as u64 {
                let Some(frame) = self.next_frame()? else { break };
                self.ready = Cursor::new(frame);
            }
            count += self.ready.read(&mut out[count..])?;
        }
        Ok(count)
    }
}
