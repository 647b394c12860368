//! From frames to a signal.

use std::f64::consts::TAU;

use anyhow::{Result, ensure};

use super::{ELEMENTS, Element, TimeFrame};
use crate::packet::{Packet, Wave};
use crate::runtime::Serial;

/// The carrier's amplitude while an element is low, as a share of the high one.
const SPACE: f64 = 0.3;

/// The amplitude that gives the modulated carrier an rms level of about one.
const MARK: f64 = 2.2;

/// Sends the frames one after another, led by the marker that ends the frame before.
#[derive(Clone, Debug)]
pub struct IrigBModulator {
    samples_per_element: f64,
    modulated: bool,
    elements: u64,
}

impl IrigBModulator {
    /// `rate` is in samples for each second of the code. Unless `modulated`, the signal is a level.
    pub fn new(rate: f64, modulated: bool) -> Result<Self> {
        ensure!(rate >= 2500.0, "IRIG-B needs at least 2,500 samples a second, for its 1 kHz carrier");
        Ok(IrigBModulator { samples_per_element: rate / ELEMENTS as f64, modulated, elements: 0 })
    }

    fn send(&mut self, element: Element, samples: &mut Vec<f32>) {
        let start = self.elements as f64 * self.samples_per_element;
        self.elements += 1;
        for sample in start.ceil() as u64..(self.elements as f64 * self.samples_per_element).ceil() as u64 {
            // The carrier makes one cycle in each tenth, and rises through zero as the element starts.
            let tenths = 10.0 * (sample as f64 - start) / self.samples_per_element;
            let is_high = tenths < f64::from(element as u8);
            samples.push(match (self.modulated, is_high) {
                (true, _) => (MARK * if is_high { 1.0 } else { SPACE } * (TAU * tenths).sin()) as f32,
                (false, true) => 1.0,
                (false, false) => -1.0,
            });
        }
    }
}

impl Serial for IrigBModulator {
    type In = Packet<TimeFrame>;
    type Out = Packet<Wave>;

    fn feed(&mut self, frames: &[Packet<TimeFrame>], out: &mut Vec<Packet<Wave>>) -> Result<()> {
        for frame in frames {
            let mut samples = Vec::new();
            let lead = (self.elements == 0).then_some(Element::Marker);
            lead.into_iter()
                .chain(frame.payload.elements())
                .for_each(|element| self.send(element, &mut samples));
            // The model counts noise below half a cell's rate, and the signal reaches to 2 kHz.
            out.push(frame.clone().map(|_| Wave::new(samples, self.samples_per_element / 40.0)));
        }
        Ok(())
    }
}
