//! The model does what its parameters say.

use super::*;
use crate::packet::{Bits, Flux, Packet, Wave};
use crate::runtime::Stage;
use crate::testing::{random_bits, run_serial};

fn flux(bits: Bits, magnetize: Magnetize, samples_per_cell: f64, flutter: f64) -> Packet<Flux> {
    let written = magnetize.process(Packet::new(bits)).unwrap();
    run_serial(Transport::new(samples_per_cell, 0.0, Flutter::new(flutter, 20_000.0, 1)), &[written], 1)
        .remove(0)
}

fn power(samples: &[f32]) -> f64 {
    samples.iter().map(|&sample| f64::from(sample).powi(2)).sum::<f64>() / samples.len() as f64
}

fn steady(index: u64) -> Packet<Wave> {
    Packet::numbered(index, Wave::new(vec![1.0; 100_000], 4.0))
}

#[test]
fn a_lone_transition_gives_a_pulse_of_the_width_asked_for_and_asymmetry_makes_two_unequal() {
    let head = ReadHead {
        pw50: 2.0,
        gap: 0.0,
        resonance: 1e6,
        low_cut: 0.0,
        asymmetry: 0.12,
        ..ReadHead::default()
    };
    let two_transitions = (0..900).map(|cell| (300..600).contains(&cell)).collect();
    let wave = head.process(flux(two_transitions, Magnetize::default(), 20.0, 0.0)).unwrap().payload.samples;
    let up = wave[6000];
    let down = -wave[12_000];
    assert!(wave.iter().all(|&sample| sample <= up));
    assert!((39..=41).contains(&wave.iter().filter(|&&sample| sample > up / 2.0).count()));
    assert!(((up - down) / (up + down) - 0.12).abs() < 0.002);
}

#[test]
fn the_signal_has_a_power_of_one_and_the_noise_is_counted_below_half_the_bit_rate() {
    let clean =
        ReadHead::default().process(flux(random_bits(1, 50_000), Magnetize::default(), 4.0, 0.0)).unwrap();
    assert!((power(&clean.payload.samples) - 1.0).abs() < 1e-3);
    let silence = Packet::new(Wave::new(vec![0.0; 200_000], 4.0));
    let noise = |seed| Noise::new(20.0, seed).process(silence.clone()).unwrap().payload.samples;
    assert!((power(&noise(1)) / 4.0 - 0.01).abs() < 2e-4);
    assert!(noise(1) == noise(1) && noise(1) != noise(2));
}

#[test]
fn transitions_jitter_shift_and_flutter_by_so_much() {
    let alternating = || (0..100_000).map(|cell| cell % 2 == 0).collect::<Bits>();
    let times = flux(alternating(), Magnetize::new(0.05, 0.12, 1), 1.0, 0.0).payload.transitions;
    let strays: Vec<f32> =
        times.iter().enumerate().map(|(cell, time)| (time - cell as f64 + 0.12) as f32).collect();
    assert!((power(&strays).sqrt() - 0.05).abs() < 1e-3);

    let times = flux(alternating(), Magnetize::default(), 3.0, 0.006).payload.transitions;
    let peak = times.windows(2).map(|pair| ((pair[1] - pair[0]) / 3.0 - 1.0).abs()).fold(0.0, f64::max);
    assert!((0.0055..=0.006).contains(&peak), "{peak}");
}

#[test]
fn levels_fade_and_drop_out_where_they_should() {
    let faded = Fade::new(1.0 / 3.0, 6.0206).process(steady(1)).unwrap().payload.samples;
    assert!((faded[50_000] - 0.5).abs() < 1e-3 && (faded[0] - 1.0 / 3.0).abs() < 1e-3);

    let dropouts =
        Dropouts { placed: vec![Dropout::new(0, 1000.0, 500.0), Dropout::whole(1)], ..Dropouts::default() };
    let [hit, lost, spared] = [0, 1, 2].map(|track| dropouts.process(steady(track)).unwrap().payload.samples);
    assert_eq!([hit[3999], hit[4100], hit[5900], hit[6000]], [1.0, 0.0, 0.0, 1.0]);
    assert_eq!((power(&lost), power(&spared)), (0.0, 1.0));
}

#[test]
fn the_converter_inverts_offsets_rounds_and_clips() {
    let wave = Packet::new(Wave::new(vec![0.0, 1.0, -9.0, 9.0], 1.0));
    assert_eq!(
        run_serial(Adc::new(-0.25, 0.1, 8).unwrap(), &[wave], 1),
        [13 << 8, -19 << 8, 127 << 8, -127 << 8]
    );
}
