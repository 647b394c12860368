//! SECAM's colour on tape: one FM carrier that has U and V on alternate lines.
//!
//! A French deck divides the carrier's frequency by four. A MESECAM deck mixes it down as it does PAL's, which turns
//! its spectrum over. The numbers of the subcarrier are those of ITU-R BT.470.

use std::f32::consts::TAU;
use std::ops::Range;

use anyhow::Result;
use rustfft::num_complex::Complex32;

use super::system::{COLOUR_STEP, Raster};
use super::{ColourSystem, System};
use crate::analogue::{Emphasis, Oscillator, Signal};
use crate::dsp::{angle, quantile};

/// In hertz: the middle of the bell, and the limits of the deviation.
const BELL: f32 = 4_286_000.0;
const LIMITS: [f32; 2] = [3_900_000.0, 4_756_250.0];

/// The Q of the bell's zero and of its pole.
const BELL_Q: [f64; 2] = [16.0, 1.26];

/// The corner of the colour differences' emphasis in hertz, and the gain that it levels off at.
const EMPHASIS: (f64, f64) = (85e3, 3.0);

/// The amplitude in the middle of the bell, where blanking to white is one.
const AMPLITUDE: f32 = 0.115;

/// The colour values of a row at which the carrier starts and ends, and those in which it has settled at rest.
const CARRIER_VALUES: Range<usize> = 20..223;
const REST_VALUES: Range<usize> = 26..35;

/// The values before its end that the narrow band bends.
const RINGING: usize = 5;

/// The share by which the distance between the two frequencies at rest may be off, and their mean, as a share of that distance.
const SPACING_SLACK: f32 = 0.5;
const MEAN_SLACK: f32 = 1.0;

/// How steady the frequency at rest must be.
const LEAST_COHERENCE: f32 = 0.8;

/// A row with less of the usual power has no carrier.
const FAINTEST: f32 = 0.02;

/// One of the two colour differences: its frequency at rest, and the hertz for a U or a V of one.
#[derive(Clone, Copy)]
struct Component {
    rest: f32,
    scale: f32,
}

const COMPONENTS: [Component; 2] = [
    Component { rest: 4_250_000.0, scale: 230e3 * 1.505 / 0.492_111 },
    Component { rest: 4_406_250.0, scale: 280e3 * -1.902 / 0.877_283 },
];

/// How the subcarrier lies on tape.
#[derive(Clone, Copy)]
pub(super) struct Carrier {
    colour: ColourSystem,
    /// Where the middle of the bell lies, and the hertz on tape for each of the subcarrier's.
    centre: f32,
    slope: f32,
}

const CARRIERS: [Carrier; 2] = [
    Carrier { colour: ColourSystem::Secam, centre: BELL / 4.0, slope: 0.25 },
    // The sum of PAL's subcarrier and its carrier on tape.
    Carrier { colour: ColourSystem::Mesecam, centre: 5_060_572.0 - BELL, slope: -1.0 },
];

fn raster() -> &'static Raster {
    System::Pal.raster()
}

/// Colour values a second.
fn rate() -> f64 {
    raster().sample_rate() / COLOUR_STEP as f64
}

fn emphasis(make: fn(f64, f64) -> Emphasis) -> Emphasis {
    make(1.0 / (std::f64::consts::TAU * EMPHASIS.0), EMPHASIS.1)
}

/// The frequency at rest on the even rows and on the odd ones, if it is steady.
fn rests(under: &[Complex32]) -> Option<[f32; 2]> {
    let rest = |parity: usize| {
        let rows = under.chunks(raster().colour_width()).take(raster().picture_rows.end);
        let rows = rows.skip(raster().picture_rows.start.next_multiple_of(2) + parity).step_by(2);
        let pairs = rows.flat_map(|row| row[REST_VALUES].array_windows());
        let add = |(turn, power): (Complex32, f32), [a, b]: &[Complex32; 2]| {
            (turn + b * a.conj(), power + a.norm_sqr().midpoint(b.norm_sqr()))
        };
        let (turn, power) = pairs.fold((Complex32::ZERO, 0.0), add);
        (turn.norm() > LEAST_COHERENCE * power).then(|| turn.arg() / TAU * rate() as f32)
    };
    Some([rest(0)?, rest(1)?])
}

/// The system and the U + jV of a field of 625 lines, if its colour is SECAM.
pub(super) fn decode(under: &[Complex32]) -> Option<(ColourSystem, Vec<Complex32>)> {
    let [even, odd] = rests(under)?;
    CARRIERS.into_iter().find_map(|carrier| {
        let [blue, red] =
            COMPONENTS.map(|component| carrier.centre + carrier.slope * (component.rest - BELL));
        let spacing = (even - odd) / (blue - red);
        let is_it = (spacing.abs() - 1.0).abs() < SPACING_SLACK
            && (even.midpoint(odd) - blue.midpoint(red)).abs() < MEAN_SLACK * (blue - red).abs();
        is_it.then(|| (carrier.colour, carrier.colours(under, usize::from(spacing < 0.0))))
    })
}

impl Carrier {
    pub(super) fn of(colour: ColourSystem) -> Option<Self> {
        CARRIERS.into_iter().find(|carrier| carrier.colour == colour)
    }

    /// Around its middle, the bell is a shelf.
    fn bell(&self, make: fn(f64, f64) -> Emphasis) -> Emphasis {
        let corner = f64::from(BELL * self.slope.abs()) / (2.0 * BELL_Q[0]);
        make(1.0 / (std::f64::consts::TAU * corner), BELL_Q[0] / BELL_Q[1])
    }

    /// The colour difference along one row, which has been brought to the middle of the bell.
    fn demodulate(&self, row: &[Complex32], component: Component) -> Vec<f32> {
        let (re, im): (Vec<f32>, Vec<f32>) = row.iter().map(|value| (value.re, value.im)).unzip();
        let [re, im] = [re, im].map(|part| self.bell(Emphasis::de).filter(&part, rate()));
        let hertz_a_radian = rate() as f32 / TAU / self.slope / 2.0;
        let mut values = vec![0.0; row.len()];
        let end = CARRIER_VALUES.end - RINGING;
        for n in REST_VALUES.end..end {
            let turn = Complex32::new(re[n + 1], im[n + 1]) * Complex32::new(re[n - 1], -im[n - 1]);
            let hertz = (BELL + angle(turn.re, turn.im) * hertz_a_radian).clamp(LIMITS[0], LIMITS[1]);
            values[n] = (hertz - component.rest) / component.scale;
        }
        let mut values = emphasis(Emphasis::de).filter(&values, rate());
        let last = values[end - 1];
        values[end..CARRIER_VALUES.end].fill(last);
        values
    }

    /// `first` is the component of the even rows. Each row takes the other from those above and below it.
    fn colours(&self, under: &[Complex32], first: usize) -> Vec<Complex32> {
        let width = raster().colour_width();
        let oscillator = Oscillator::new(0.0, -f64::from(self.centre) / rate());
        let centred: Vec<Complex32> =
            under.iter().zip(oscillator).map(|(value, turn)| value * turn).collect();
        let powers: Vec<f32> =
            centred.chunks(width).map(|row| row[REST_VALUES].iter().map(Complex32::norm_sqr).sum()).collect();
        let least = FAINTEST * quantile(powers.iter().copied(), 0.5);
        let difference = |(index, row): (usize, &[Complex32])| {
            let has_colour = raster().picture_rows.contains(&index) && powers[index] > least;
            has_colour.then(|| self.demodulate(row, COMPONENTS[(first + index) % 2]))
        };
        let rows: Vec<Option<Vec<f32>>> = centred.chunks(width).enumerate().map(difference).collect();
        let mut colours = vec![Complex32::ZERO; under.len()];
        for (index, out) in colours.chunks_mut(width).enumerate() {
            let Some(own) = &rows[index] else { continue };
            let [above, below] = [index - 1, index + 1].map(|other| rows[other].as_ref());
            let Some((above, below)) = above.or(below).zip(below.or(above)) else { continue };
            let is_blue = (first + index).is_multiple_of(2);
            for (out, (&own, (above, &below))) in out.iter_mut().zip(own.iter().zip(above.iter().zip(below)))
            {
                let other = above.midpoint(below);
                *out = if is_blue { Complex32::new(own, other) } else { Complex32::new(other, own) };
            }
        }
        colours
    }

    /// The carrier for a signal of U + jV, whose values count from the start of a first field.
    pub(super) fn encode(&self, signal: &Signal) -> Result<Signal> {
        let width = raster().colour_width() as i64;
        let differences = signal.complex()?.map(|part| emphasis(Emphasis::pre).filter(part, signal.rate));
        let mut phase = 0.0;
        let value = |(n, index): (usize, i64)| {
            let line = index.div_euclid(width);
            if !CARRIER_VALUES.contains(&(index.rem_euclid(width) as usize)) {
                // It is turned over on every third line.
                phase = if line % 3 == 2 { TAU / 2.0 } else { 0.0 };
                return (0.0, 0.0);
            }
            let which = line as usize % 2;
            let at = |n: usize| {
                let value = differences[which][n];
                let is_picture = index.rem_euclid(width) as usize >= REST_VALUES.end;
                let hertz =
                    COMPONENTS[which].rest + if is_picture { COMPONENTS[which].scale * value } else { 0.0 };
                hertz.clamp(LIMITS[0], LIMITS[1])
            };
            phase += TAU * self.slope * (at(n).midpoint(at(n.saturating_sub(1))) - BELL) / signal.rate as f32;
            (AMPLITUDE * phase.cos(), AMPLITUDE * phase.sin())
        };
        let (re, im): (Vec<f32>, Vec<f32>) = (0..signal.len()).zip(signal.first..).map(value).unzip();
        let mut carrier = signal
            .with_parts([re, im].map(|part| self.bell(Emphasis::pre).filter(&part, signal.rate)).into());
        carrier.centre = self.centre.into();
        Ok(carrier)
    }
}
