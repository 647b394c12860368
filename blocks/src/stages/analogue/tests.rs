//! Against the mathematics.

use std::f64::consts::TAU;

use super::BySystem;
use super::*;
use crate::dsp::Isa;
use crate::testing::{noise, run_serial};

const RATE: f64 = 1e6;

fn pieces(wave: impl Fn(f64) -> f64) -> Vec<Packet<Signals>> {
    let samples: Vec<i16> =
        (0..40_000).map(|n| (16_384.0 * wave(f64::from(n) / RATE)).round() as i16).collect();
    run_serial(CutSignals::new(RATE, 1, 250e-6).unwrap(), &samples, 777)
}

fn through(pieces: Vec<Packet<Signals>>, operation: impl Operation) -> Vec<Packet<Signals>> {
    let stage = Routed::new("rf", "rf", operation);
    pieces.into_iter().map(|piece| stage.process(piece).unwrap()).collect()
}

/// The largest distance from a function of time, across the seams of the pieces.
fn worst_miss(pieces: Vec<Packet<Signals>>, expected: impl Fn(f64) -> f64) -> f64 {
    let signal =
        Signals::joined(&pieces.into_iter().map(|piece| piece.payload).collect::<Vec<_>>(), "rf").unwrap();
    let miss = |n: usize| (f64::from(signal.real().unwrap()[n]) - expected(signal.time_of(n as f64))).abs();
    signal.within(&(0.001..0.039)).map(miss).fold(f64::MIN, f64::max)
}

fn tone(hertz: f64) -> impl Fn(f64) -> f64 {
    move |time| (TAU * hertz * time).cos()
}

fn band(low: f64, high: f64) -> Band {
    Band::new(low.into(), high.into(), [20e3; 2])
}

#[test]
fn filters_keep_their_band_and_delay_nothing() {
    let mixed = || pieces(|time| 0.6 * (tone(10e3)(time) + tone(70e3)(time) + tone(200e3)(time)));
    let kept = |time| 0.3 * tone(70e3)(time);
    assert!(worst_miss(through(mixed(), FftFilter::new(band(40e3, 100e3), 0.0)), kept) < 1e-3);
    assert!(worst_miss(through(mixed(), FirFilter::new(band(40e3, 100e3))), kept) < 4e-3);
    let analytic = through(mixed(), FftFilter::new(band(40e3, 100e3), 200e3).analytic());
    assert_eq!(analytic[0].payload.get("rf").unwrap().rate(), 250e3);
    let moved = through(through(analytic, Resampler::To(1.3e6)), Mixer::new(300e3.into(), true));
    assert!(worst_miss(moved, |time| 0.3 * tone(370e3)(time)) < 2e-3);
}

#[test]
fn the_demodulator_gives_the_frequency_of_a_known_wave_and_of_the_modulator_s() {
    let demodulated = |pieces| {
        through(
            through(pieces, FftFilter::new(band(100e3, 300e3), 400e3).analytic()),
            FmDemodulator::new(true),
        )
    };
    let frequency = |time| 200e3 + 20e3 * tone(1e3)(time);
    assert!(
        worst_miss(
            demodulated(pieces(|time| (TAU * 200e3 * time + 20.0 * (TAU * 1e3 * time).sin()).cos())),
            frequency
        ) < 30.0
    );
    let modulator = Routed::new("rf", "rf", FmModulator::new(BySystem::from(200e3), 40e3.into()));
    assert!(worst_miss(demodulated(run_serial(modulator, &pieces(tone(1e3)), 2)), frequency) < 30.0);

    let hiss = run_serial(CutSignals::new(RATE, 1, 250e-6).unwrap(), &noise(1, 20_000), 999);
    assert!(demodulated(hiss)[0].payload.get("rf").unwrap().real().unwrap()[100].is_nan());
}

#[test]
fn emphasis_has_its_response_and_each_kind_is_undone() {
    let response = |s: rustfft::num_complex::Complex64| (1.0 + s) / (1.0 + s / 5.0);
    let at_corner = response(rustfft::num_complex::Complex64::I);
    let raised = through(pieces(tone(1e4)), Emphasis::pre(1.0 / (TAU * 1e4), 5.0));
    assert!(
        worst_miss(raised.clone(), |time| 0.5
            * at_corner.norm()
            * (TAU * 1e4 * time + at_corner.arg()).cos())
            < 1e-3
    );
    assert!(
        worst_miss(through(raised, Emphasis::de(1.0 / (TAU * 1e4), 5.0)), |time| 0.5 * tone(1e4)(time))
            < 1e-3
    );

    let sub = |is_pre| SubEmphasis::new(20e-6, 0.6, 0.1, is_pre);
    for (size, least, most) in [(0.01, 1.9, 2.5), (1.0, 1.05, 1.2)] {
        let raised = through(pieces(|time| size * tone(1e5)(time)), sub(true));
        assert!((least..most).contains(&(worst_miss(raised.clone(), |_| 0.0) / size / 0.5)), "{size}");
        assert!(worst_miss(through(raised, sub(false)), |time| 0.5 * size * tone(1e5)(time)) < 0.02 * size);
    }
}

#[test]
fn a_click_is_bridged_and_a_peak_is_clipped() {
    let clicking = pieces(|time| tone(400.0)(time) + f64::from((time * 100.0).fract() < 2e-4) * 0.9);
    assert!(worst_miss(through(clicking, Declick::new(10e-6)), |time| 0.5 * tone(400.0)(time)) < 3e-3);
    assert!(
        worst_miss(through(pieces(tone(1e3)), Clip::new(-0.1, 0.2).unwrap()), |time| (0.5 * tone(1e3)(time))
            .clamp(-0.1, 0.2))
            < 1e-4
    );
}

#[test]
fn a_click_near_the_ringing_end_of_a_piece_takes_no_level_from_it() {
    let piece = pieces(tone(400.0)).swap_remove(0).payload;
    let mut values: Vec<f32> = noise(1, 1000).into_iter().map(|value| 1e-8 * f32::from(value)).collect();
    [0, 3, 20, 979, 996, 999].into_iter().for_each(|n| values[n] = 1.0);
    let bridged = Declick::new(10e-6).apply(&piece.get("rf").unwrap().with_values(values), &piece).unwrap();
    assert!(bridged.real().unwrap().iter().all(|value| value.abs() < 1e-3));
}

#[test]
fn each_instruction_set_gives_the_angles_and_sums_of_plain_code() {
    let [re, im] = [1, 2].map(|seed| noise(seed, 1001).into_iter().map(f32::from).collect::<Vec<_>>());
    for isa in Isa::available() {
        for (n, found) in fm::turning(isa, &re, &im, 0.0, 1.0).into_iter().enumerate() {
            let turn = f64::from(im[n + 1].atan2(re[n + 1]) - im[n].atan2(re[n]) - found) / TAU;
            assert!((turn - turn.round()).abs() < 1e-6);
        }
        for len in [0, 5, 9, 1001] {
            let value = |index: usize| re[index.saturating_sub(4).min(len - 1)];
            let plain = (0..len).map(|first| (0..9).fold(0.0, |sum, tap| sum + im[tap] * value(first + tap)));
            assert!(filter::convolve(isa, &re[..len], &im[..9]).into_iter().eq(plain));
        }
        let values: Vec<_> =
            re.iter().zip(&im).map(|(&re, &im)| rustfft::num_complex::Complex32::new(re, im)).collect();
        assert_eq!(filter::parts_of(isa, &values), [&re[..], &im[..]]);
    }
}
