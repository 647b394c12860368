//! The payload of analogue chains.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result, ensure};

use super::{ColourSystem, LumaBand, Syncs, System};
use crate::dsp::RealSpectrum;
use crate::packet::{Answer, Arrays, Given, Origin, Payload};

/// Evenly spaced values, real or complex. Clones share them.
#[derive(Clone, Debug)]
pub struct Signal {
    pub(crate) rate: f64,
    /// Value n is at the time (first + n + offset) / rate.
    pub(crate) first: i64,
    pub(crate) offset: f64,
    /// The frequency that a constant complex value stands for.
    pub(crate) centre: f64,
    /// The real part, and the imaginary part if there is one.
    parts: Arc<Vec<Vec<f32>>>,
    /// Kept for the next filter that reads it.
    pub(super) spectrum: Arc<OnceLock<RealSpectrum>>,
}

impl Signal {
    /// A real signal whose values are counted from `first` on, at `rate` a second.
    pub fn new(rate: f64, first: i64, values: Vec<f32>) -> Self {
        Signal { rate, first, offset: 0.0, centre: 0.0, parts: vec![values].into(), spectrum: Arc::default() }
    }

    /// Values a second.
    pub fn rate(&self) -> f64 {
        self.rate
    }

    /// The values, unless they are complex.
    pub fn real(&self) -> Result<&[f32]> {
        ensure!(self.parts.len() == 1, "it takes a real signal, and this one is complex");
        Ok(&self.parts[0])
    }

    /// The real and the imaginary parts, if there are both.
    pub fn complex(&self) -> Result<[&[f32]; 2]> {
        ensure!(self.parts.len() == 2, "it takes a complex signal, such as `analytic` gives");
        Ok([&self.parts[0], &self.parts[1]])
    }

    /// Other real values at the same times.
    pub fn with_values(&self, values: Vec<f32>) -> Self {
        Signal { centre: 0.0, ..self.with_parts(vec![values]) }
    }

    pub(crate) fn parts(&self) -> &[Vec<f32>] {
        &self.parts
    }

    pub(crate) fn with_parts(&self, parts: Vec<Vec<f32>>) -> Self {
        Signal { parts: parts.into(), spectrum: Arc::default(), ..*self }
    }

    pub(crate) fn map_parts(&self, change: impl Fn(&[f32]) -> Vec<f32>) -> Self {
        self.with_parts(self.parts.iter().map(|part| change(part)).collect())
    }

    /// Values that each stand for `factor` of its own, and lie `late` of those after the first of them.
    pub(crate) fn thinned(&self, factor: usize, late: f64, parts: Vec<Vec<f32>>) -> Self {
        let first = self.first.div_euclid(factor as i64);
        let rest = self.first.rem_euclid(factor as i64) as f64;
        let offset = (rest + self.offset + late) / factor as f64;
        Signal { rate: self.rate / factor as f64, first, offset, ..self.with_parts(parts) }
    }

    pub(crate) fn len(&self) -> usize {
        self.parts[0].len()
    }

    /// In seconds.
    pub(crate) fn time_of(&self, index: f64) -> f64 {
        (self.first as f64 + index + self.offset) / self.rate
    }

    pub(crate) fn index_at(&self, time: f64) -> f64 {
        time * self.rate - self.offset - self.first as f64
    }

    /// The values within these seconds. Two pieces that meet there agree on it.
    pub(crate) fn within(&self, span: &Range<f64>) -> Range<usize> {
        let index = |time: f64| {
            ((time * self.rate - self.offset - 1e-3).ceil() as i64 - self.first).clamp(0, self.len() as i64)
                as usize
        };
        index(span.start)..index(span.end)
    }
}

/// A piece of time, with the signals that have been made of it. They reach into the pieces on both sides.
#[derive(Clone, Debug, Default)]
pub struct Signals {
    /// The latest last.
    named: Vec<(String, Signal)>,
    /// The seconds that it answers for.
    pub(crate) span: Range<f64>,
    pub(crate) system: Option<System>,
    /// In a recording, the pass of a head that it is, and its colour.
    pub(crate) track: u64,
    pub(crate) colour: Option<ColourSystem>,
    pub(crate) syncs: Syncs,
    /// Unless it has no sync.
    pub(crate) band: Option<LumaBand>,
}

impl Signals {
    pub(crate) fn new(span: Range<f64>) -> Self {
        Signals { span, ..Signals::default() }
    }

    /// The signal of this name.
    pub fn get(&self, name: &str) -> Result<&Signal> {
        let names = || self.named.iter().map(|(name, _)| name.as_str()).collect::<Vec<_>>().join(", ");
        let found = self.named.iter().find_map(|(own, signal)| (own == name).then_some(signal));
        found.with_context(|| format!("there is no signal `{name}` here, only {}", names()))
    }

    /// Adds a signal, in place of any other of its name.
    pub fn set(&mut self, name: &str, signal: Signal) {
        self.retain(|own| own != name);
        self.named.push((name.into(), signal));
    }

    pub(crate) fn retain(&mut self, keeps: impl Fn(&str) -> bool) {
        self.named.retain(|(name, _)| keeps(name));
    }

    /// Lets go of what was kept for the next filter, which can work it out again.
    pub(crate) fn forget_spectra(&mut self) {
        self.named.iter_mut().for_each(|(_, signal)| signal.spectrum = Arc::default());
    }

    /// The signals as they were captured, whose names start with `rf`.
    pub(crate) fn captured(&self) -> impl Iterator<Item = &Signal> {
        self.named.iter().filter(|(name, _)| name.starts_with("rf")).map(|(_, signal)| signal)
    }

    /// Takes out the signals whose names start so, and gives them with the rest of their names.
    pub(crate) fn take_prefixed(&mut self, prefix: &str) -> Vec<(String, Signal)> {
        let taken = self.named.extract_if(.., |(name, _)| name.starts_with(prefix));
        taken.map(|(name, signal)| (name[prefix.len()..].into(), signal)).collect()
    }

    /// One signal of pieces that follow one another.
    pub(crate) fn joined(pieces: &[Signals], name: &str) -> Result<Signal> {
        let first = pieces.first().context("there is no signal")?;
        let head = first.get(name)?;
        let mut parts: Vec<Vec<f32>> =
            head.parts.iter().map(|part| Vec::with_capacity(part.len() * pieces.len())).collect();
        for piece in pieces {
            let signal = piece.get(name)?;
            ensure!(signal.rate == head.rate, "`{name}` has another rate in some pieces than in others");
            for (all, part) in parts.iter_mut().zip(signal.parts()) {
                all.extend_from_slice(&part[signal.within(&piece.span)]);
            }
        }
        Ok(Signal { first: head.first + head.within(&first.span).start as i64, ..head.with_parts(parts) })
    }
}

impl Payload for Signals {
    const NAME: &'static str = "signals";
    type Plain = f32;

    /// The signal that was written last. Complex values are pairs.
    fn flatten(&self, _: &Origin, out: &mut Vec<f32>) {
        if let Some((_, signal)) = self.named.last() {
            out.extend(signal.within(&self.span).flat_map(|n| signal.parts.iter().map(move |part| part[n])));
        }
    }

    fn to_arrays(&self, _: &Origin) -> Arrays {
        let Some((_, signal)) = self.named.last() else { return Arrays::of(Vec::<f32>::new()) };
        let tracks = signal.parts.len();
        let own = signal.within(&self.span);
        let values = (0..signal.len()).flat_map(|n| signal.parts.iter().map(move |part| part[n]));
        Arrays { tracks, own: tracks * own.start..tracks * own.end, ..Arrays::of(values.collect()) }
    }

    fn from_answer(mut answer: Answer, given: &mut Given) -> Result<Self> {
        let (mut signals, values) = given.to_refill::<Self>(&mut answer)?;
        if let Some((_, signal)) = signals.named.last_mut() {
            let count = signal.parts.len();
            let part = |first: usize| values.iter().skip(first).step_by(count).copied().collect();
            *signal = signal.with_parts((0..count).map(part).collect());
        }
        Ok(signals)
    }
}
