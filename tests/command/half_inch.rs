//! PE and NRZI over their ranges, and beyond them.

use rand::RngExt;
use rand::seq::SliceRandom;

use crate::nine_track::{blocks, image, is_honest, list, records, within};
use crate::support::{Bench, Played, Rng, random_bytes, rng, set, sweep};

const TBIN_HEADER: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Kind {
    pub name: &'static str,
    pub tracks: usize,
}

pub const PE: Kind = Kind { name: "pe1600", tracks: 9 };
pub const NRZI: Kind = Kind { name: "nrzi800", tracks: 9 };
pub const SEVEN: Kind = Kind { name: "nrzi7", tracks: 7 };
pub const KINDS: [Kind; 3] = [PE, NRZI, SEVEN];

impl Kind {
    /// The same blocks in what its characters hold. Every second one of seven tracks has no zero, and so even parity.
    pub fn holding(self, mut tape: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
        for (block, least) in tape.iter_mut().zip([0, 1].into_iter().cycle()).filter(|_| self == SEVEN) {
            block.iter_mut().for_each(|byte| *byte = (*byte % 64).max(least));
        }
        tape
    }

    /// Record n is the model's packets from `tracks` × n on.
    pub fn record(self, bench: &Bench, tape: &[Vec<u8>], settings: &str) -> Vec<u8> {
        let own = [(PE, "frame.bursts=false"), (SEVEN, "frame.parity=either")];
        let own = own.iter().find(|(kind, _)| *kind == self).map_or("", |(_, own)| own);
        bench.record(self.name, &image(tape), "tape.tbin", &set(&format!("{own} {settings}")))
    }

    fn played(self, tape: &[Vec<u8>], settings: &str) -> Played {
        let bench = Bench::new();
        self.record(&bench, tape, settings);
        bench.play(self.name, "tape.tbin")
    }

    /// Plays a capture whose channels hold these tracks, as in `01234567p`.
    fn rewired(self, file: &[u8], order: &str, is_backward: bool, options: &str) -> Played {
        let track = |name: char| name.to_digit(10).map_or(self.tracks - 1, |digit| digit as usize);
        let (header, samples) = file.split_at(TBIN_HEADER);
        let rewire =
            |frame: &[u8]| order.chars().flat_map(|name| frame[2 * track(name)..][..2].to_vec()).collect();
        let mut frames: Vec<Vec<u8>> = samples.chunks_exact(2 * self.tracks).map(rewire).collect();
        if is_backward {
            frames.reverse();
        }
        let bench = Bench::new();
        bench.write("tape.tbin", [header, &frames.concat()].concat());
        bench.play(self.name, &format!("tape.tbin {options}"))
    }

    /// The settings of a deck anywhere in the range, but for its noise.
    fn deck(self, rng: &mut Rng) -> String {
        let is_differentiated = rng.random::<bool>();
        let (narrowest, widest, skew) = match (self == PE, is_differentiated) {
            (true, false) => (0.6, 1.7, 5.0),
            (true, true) => (1.0, 1.7, 5.0),
            (false, false) => (0.25, 1.0, 3.0),
            (false, true) => (0.6, 1.0, 3.0),
        };
        let pw50 = within(rng, narrowest, widest);
        let samples =
            if self == PE { within(rng, 4.4, 20.0) } else { within(rng, 8.0, 80.0).max(4.0 / pw50) };
        format!(
            "transport.samples_per_bit={samples:.2} transport.speed_error={:.3} transport.flutter={:.3} \
             transport.flutter_period={:.0} transport.skews={} head.pw50={pw50:.2} head.differentiate={is_differentiated} \
             head.asymmetry={:.2} tape.jitter=0.02 tape.shift={:.2} adc.gains={} adc.level=0.06 adc.offset={:.2} \
             transport.seed={8} noise.seed={8} tape.seed={8}",
            within(rng, -0.05, 0.05),
            within(rng, 0.0, 0.05),
            within(rng, 500f64.ln(), 50_000f64.ln()).exp(),
            list((0..self.tracks).map(|_| within(rng, -skew, skew))),
            within(rng, -0.04, 0.04),
            within(rng, -0.05, 0.08),
            list((0..self.tracks).map(|_| within(rng, 0.4, 1.4) * if rng.random() { 1.0 } else { -1.0 })),
            within(rng, -0.1, 0.1),
            rng.random::<u32>(),
        )
    }

    fn dead(self, dead: usize) -> String {
        format!("gains.gains={}", list((0..self.tracks).map(|track| f64::from(u8::from(track != dead)))))
    }

    /// Each a record, a track, and its first cell and how many.
    fn dropouts(self, places: impl IntoIterator<Item = [usize; 4]>) -> String {
        let place = |[record, track, first, cells]: [usize; 4]| {
            format!("[{},{first},{cells}]", self.tracks * record + track)
        };
        format!("dropouts.at=[{}]", places.into_iter().map(place).collect::<Vec<_>>().join(","))
    }
}

fn kind_of(seed: u64) -> Kind {
    KINDS[seed as usize % KINDS.len()]
}

fn varied(kind: Kind, seed: u64) -> Vec<Vec<u8>> {
    let seed_bytes = seed as usize * 131;
    kind.holding(blocks(seed, &[80, 18 + seed_bytes % 40, 0, 1200, 18, 100 + seed_bytes % 500, 0, 0]))
}

fn label(text: &str) -> Vec<u8> {
    format!("{text:80}").into_bytes()
}

#[test]
fn any_deck_in_the_range_plays_exactly_without_its_format() {
    sweep(24, |seed| {
        let (bench, kind) = (Bench::new(), kind_of(seed));
        let settings =
            format!("{} noise.snr_db={}", kind.deck(&mut rng(seed)), [24, 24, 30, 60][seed as usize % 4]);
        let tape = varied(kind, seed);
        kind.record(&bench, &tape, &settings);
        let played = bench.played(bench.run("play tape.tbin -o - --report report.json"));
        played.is_exactly(&image(&tape), &format!("seed {seed}: {} {settings}", kind.name));
        assert_eq!(played.report["format"], kind.name);
    });
}

#[test]
fn constant_and_repeating_data_are_never_wrong_and_seldom_flagged() {
    sweep(9, |seed| {
        let (mut rng, kind) = (rng(seed), kind_of(seed));
        let mut patterns = [
            vec![0],
            vec![0xFF],
            vec![0x40],
            vec![0, 0xFF],
            random_bytes(seed, 1),
            random_bytes(seed, 2),
            b"a text  ".to_vec(),
        ];
        patterns.shuffle(&mut rng);
        let tape =
            patterns.map(|pattern| pattern.iter().copied().cycle().take(rng.random_range(18..900)).collect());
        let tape = kind.holding(tape.to_vec());
        let settings = format!("{} noise.snr_db=30", kind.deck(&mut rng));
        let context = format!("seed {seed}: {} {settings}", kind.name);
        assert!(is_honest(&kind.played(&tape, &settings), &tape, &context) <= 1, "{context}");
    });
}

#[test]
fn nine_tracks_play_with_one_dead() {
    sweep(18, |seed| {
        let kind = [PE, NRZI][seed as usize % 2];
        let mut tape = varied(kind, seed);
        // The top bit of a text is as silent as a dead track.
        tape[0] = label("HDR1PAYROLL.DATA     00012300010001000100 85123 00000 000000");
        let settings =
            format!("{} noise.snr_db=27 {}", kind.deck(&mut rng(seed)), kind.dead(seed as usize % 9));
        // Now and then, another reading of a block passes the CRC too.
        let context = format!("seed {seed}: {} {settings}", kind.name);
        assert!(
            is_honest(&kind.played(&tape, &settings), &tape, &context) <= usize::from(kind == NRZI),
            "{context}"
        );
    });
}

#[test]
fn dropouts_on_each_track_in_turn_are_corrected() {
    sweep(6, |seed| {
        let (mut rng, kind) = (rng(seed), kind_of(seed));
        let tape = kind.holding(blocks(seed, &[80, 2400, 0]));
        let pitch = if kind == PE { 480 } else { 240 };
        let places: Vec<_> = (0..kind.tracks)
            .map(|track| [1, track, 100 + pitch * track, rng.random_range(80..180)])
            .collect();
        let settings = format!("{} noise.snr_db=27 {}", kind.deck(&mut rng), kind.dropouts(places));
        kind.played(&tape, &settings)
            .is_exactly(&image(&tape), &format!("seed {seed}: {} {settings}", kind.name));
    });
}

#[test]
fn seven_tracks_with_one_dead_are_flagged() {
    let tape = varied(SEVEN, 1);
    assert_eq!(is_honest(&SEVEN.played(&tape, &SEVEN.dead(1)), &tape, ""), 5);
}

#[test]
fn under_heavy_damage_no_block_is_wrong_unflagged() {
    sweep(18, |seed| {
        let (mut rng, kind) = (rng(seed), kind_of(seed));
        let tape = kind.holding(blocks(seed, &[30, 200, 18, 700, 0, 80, 80, 400, 50, 120]));
        let settings = format!(
            "{} noise.snr_db={:.1} dropouts.per_track={} dropouts.mean_cells={} dropouts.depth_db={} dropouts.seed={seed}",
            kind.deck(&mut rng),
            rng.random_range(10.0..26.0),
            [0.1, 0.3, 1.0][rng.random_range(0..3)],
            [10, 40, 200][rng.random_range(0..3)],
            [6, 12, 30][rng.random_range(0..3)],
        );
        let played = kind.played(&tape, &settings);
        let context = format!("seed {seed}: {} {settings}", kind.name);
        // Long sweeps are counted from these lines.
        let verified = played.report["summary"]["verified_tracks"].as_u64().unwrap_or(0);
        println!("{}: {verified} records verified", kind.name);
        match played.ran.status {
            0 => played.is_exactly(&image(&tape), &context),
            1 => drop(played.ran.says("no recording found")),
            _ => {
                // A block may be in pieces, but each has its place between the good ones.
                let found = records(&played.data);
                let is_good = played.column("tracks", "verified");
                let mut left = &tape[..];
                let mut has_flagged = false;
                for ((data, _), is_good) in found.iter().zip(is_good) {
                    if is_good == false {
                        has_flagged = true;
                        continue;
                    }
                    let passed = left
                        .iter()
                        .position(|block| block == data)
                        .unwrap_or_else(|| panic!("wrong: {context}"));
                    assert!(
                        has_flagged || left[..passed].iter().all(Vec::is_empty),
                        "a block has vanished: {context}"
                    );
                    left = &left[passed + 1..];
                    has_flagged = false;
                }
                assert!(has_flagged || left.is_empty(), "the last block has vanished: {context}");
            }
        }
    });
}

#[test]
fn a_flagged_block_stays_flagged_through_a_recording_and_seven_tracks_tell_their_parity() {
    for kind in KINDS {
        let tape = kind.holding(blocks(3, &[900, 300, 0, 900]));
        let mut flagged = image(&tape);
        [3, 907].into_iter().for_each(|place| flagged[place] |= 0x80);
        let bench = Bench::new();
        bench.record(
            kind.name,
            &flagged,
            "tape.tbin",
            if kind == SEVEN { "--set frame.parity=either" } else { "" },
        );
        let played = bench.play(kind.name, "tape.tbin");
        assert!(played.ran.status == 3 && played.data == flagged, "{}", played.ran.stderr);
        assert_eq!(
            played.column("tracks", "parity")[..2],
            ["odd", if kind == SEVEN { "even" } else { "odd" }]
        );
    }
    let bench = Bench::new();
    bench.write("data", "text");
    bench.run("record data -f nrzi7 -o tape.tbin").exits(1).says("six bits a character");
    bench.write("data", [0; 20]);
    bench.run("record data -f nrzi7 -o tape.tbin --set frame.parity=even").exits(1).says("no trace");
}

#[test]
fn the_crc_or_a_label_gives_any_order_and_either_direction() {
    let header = label("HDR1PAYROLL.DATA     00012300010001000100 85123 00000 000000");
    for (kind, first) in [(PE, header), (NRZI, random_bytes(1, 80))] {
        let tape = [vec![first], blocks(2, &[0, 500, 300, 80, 90, 100, 0, 0])].concat();
        let file = kind.record(&Bench::new(), &tape, "noise.snr_db=30");
        for (order, is_backward) in [("01234576p", false), ("3p0716254", true)] {
            let played = kind.rewired(&file, order, is_backward, "");
            played.is_exactly(&image(&tape), order);
            assert_eq!(played.basis_of("track_order"), Some("found"));
            played.ran.says(order);
        }
    }
}

#[test]
fn a_first_block_that_fits_the_usual_order_too_does_not_settle_it() {
    let header = label("HDR1PAYROLL.DATA     00012300010001000100 85123 00000 000000");
    for (kind, first) in [(PE, label("VOL1")), (NRZI, vec![0; 80])] {
        let tape = [vec![first, header.clone()], blocks(2, &[0, 500, 300, 80, 90, 100, 0, 0])].concat();
        let file = kind.record(&Bench::new(), &tape, "noise.snr_db=30");
        kind.rewired(&file, "05234167p", false, "").is_exactly(&image(&tape), kind.name);
    }
}

#[test]
fn a_copy_of_a_capture_verifies_nothing_more() {
    // Two tracks have no ones, so nothing says which lost those of the dropout.
    let tape = vec![
        random_bytes(1, 600).iter().map(|byte| byte % 8 + 8 * u8::from(byte % 8 == 0)).collect(),
        vec![],
    ];
    let bench = Bench::new();
    bench.write(
        "copy.tbin",
        SEVEN.record(&bench, &tape, &SEVEN.dropouts([[0, 4, 200, 100], [0, 5, 250, 100]])),
    );
    for captures in ["tape.tbin", "tape.tbin copy.tbin"] {
        assert_eq!(is_honest(&bench.play(SEVEN.name, captures), &tape, captures), 1);
    }
}

#[test]
fn zeros_in_a_block_of_pe_do_not_pass_for_its_postamble() {
    let tape = vec![random_bytes(1, 80), [random_bytes(2, 100), vec![0xFF], vec![0; 200]].concat()];
    let played = PE.played(&tape, &PE.dropouts((0..9).map(|track| [1, track, 2 * (41 + 141), 2000])));
    assert_eq!(is_honest(&played, &tape, ""), 1);
}

/// A capture with each sample changed, given the number of its frame.
fn changed(kind: Kind, file: &[u8], change: impl Fn(usize, f64) -> f64) -> Vec<u8> {
    let samples = file[TBIN_HEADER..file.len() - 2].as_chunks().0.iter().enumerate();
    let sample = |(n, &pair)| (change(n / kind.tracks, i16::from_le_bytes(pair).into()) as i16).to_le_bytes();
    file[..TBIN_HEADER].iter().copied().chain(samples.flat_map(sample)).collect()
}

#[test]
fn silent_gaps_and_hum_lose_nothing() {
    let coarse = |_, sample: f64| (sample / 1024.0).round() * 1024.0;
    let humming =
        |frame, sample: f64| sample + 500.0 * (frame as f64 * std::f64::consts::TAU * 60.0 / 781_250.0).sin();
    for kind in KINDS {
        let (bench, tape) = (Bench::new(), varied(kind, 11));
        let file = kind.record(&bench, &tape, if kind == PE { "frame.bursts=true" } else { "" });
        for capture in [changed(kind, &file, coarse), changed(kind, &file, humming)] {
            bench.write("tape.tbin", capture);
            bench.play(kind.name, "tape.tbin").is_exactly(&image(&tape), kind.name);
        }
    }
}

#[test]
fn a_tape_of_nothing_but_blanks_is_read() {
    let tape = [vec![0x40; 300], vec![0x40; 200], vec![], vec![0x40; 80], vec![], vec![]];
    PE.played(&tape, "noise.snr_db=40").is_exactly(&image(&tape), "");
    // Its check characters alone do not make the skew of NRZI sure, so the blocks may be flagged.
    let played = NRZI.played(&tape, "noise.snr_db=40");
    is_honest(&played, &tape, "");
    assert!(records(&played.data).iter().map(|(data, _)| data).eq(&tape));
}

#[test]
fn a_dip_across_seven_tracks_verifies_no_wrong_block() {
    let (bench, tape) =
        (Bench::new(), vec![random_bytes(1, 200).iter().map(|byte| byte % 64).collect::<Vec<_>>(); 20]);
    let file = SEVEN.record(&bench, &tape, "noise.snr_db=34");
    let starts = bench.play(SEVEN.name, "tape.tbin").column("tracks", "sample");
    let dips: Vec<f64> = starts
        .iter()
        .zip(0..)
        .map(|(start, n)| start.as_f64().unwrap() + 1000.0 + 151.0 * f64::from(n))
        .collect();
    let depth =
        |frame: usize| dips.iter().map(|dip| (-((frame as f64 - dip) / 50.0).powi(4)).exp()).sum::<f64>();
    bench.write("tape.tbin", changed(SEVEN, &file, |frame, sample| sample * (1.0 - 0.95 * depth(frame))));
    assert!(is_honest(&bench.play(SEVEN.name, "tape.tbin"), &tape, "") > 15);
}

#[test]
fn half_a_tape_mark_is_listed() {
    for kind in [NRZI, SEVEN] {
        let (bench, tape) = (Bench::new(), kind.holding(blocks(1, &[80, 0, 80])));
        let mut file = kind.record(&bench, &tape, "noise.snr_db=30");
        let mark = bench.play(kind.name, "tape.tbin").report["tracks"][1].clone();
        let middle = (mark["sample"].as_u64().unwrap() + mark["samples"].as_u64().unwrap() / 2) as usize;
        file[TBIN_HEADER + 2 * kind.tracks * middle..][..2 * kind.tracks * 200].fill(0);
        bench.write("tape.tbin", file);
        assert_eq!(is_honest(&bench.play(kind.name, "tape.tbin"), &tape, kind.name), 1);
    }
}

#[test]
fn without_either_a_common_order_is_a_stated_guess_and_another_verifies_nothing() {
    for (kind, common, other) in [(PE, "76543210p", "10324567p"), (SEVEN, "543210p", "201345p")] {
        let tape = varied(kind, 4);
        let file = kind.record(&Bench::new(), &tape, "noise.snr_db=30");
        for is_backward in [false, true] {
            let played = kind.rewired(&file, common, is_backward, "");
            played.is_exactly(&image(&tape), common);
            played.ran.says(&format!("a guess: the channels hold the tracks in the order {common}"));
        }
        let played = kind.rewired(&file, other, false, "");
        assert!(records(&played.data).iter().all(|(data, is_flagged)| data.is_empty() || *is_flagged));
        played.ran.exits(3).says("decode.order");
        kind.rewired(&file, other, false, &format!("--set decode.order={other}"))
            .is_exactly(&image(&tape), other);
    }
}

#[test]
fn an_order_that_shows_only_after_blocks_were_given_fails_the_run() {
    let tape = blocks(5, &[[40; 30].to_vec(), vec![0]].concat());
    let file = PE.record(&Bench::new(), &tape, "");
    PE.rewired(&file, "76543210p", false, "").ran.exits(1).says("--set decode.order=76543210p");
}

#[test]
fn the_write_signal_and_its_logic_levels_play() {
    for kind in KINDS {
        let (bench, tape) = (Bench::new(), varied(kind, 6));
        let own = if kind == SEVEN { "--set frame.parity=either" } else { "" };
        let file = bench.record(kind.name, &image(&tape), "tape.tbin", &format!("--tape write {own}"));
        bench.play(kind.name, "tape.tbin").is_exactly(&image(&tape), kind.name);
        let word = |frame: &[u8]| {
            (0..kind.tracks).map(|track| u16::from(frame[2 * track + 1] < 0x80) << track).sum()
        };
        let levels: Vec<u16> = file[TBIN_HEADER..].chunks_exact(2 * kind.tracks).map(word).collect();
        // A drive's own detector may give a pulse for each transition instead.
        let pulses: Vec<u16> = levels.windows(7).map(|near| !(near[0] ^ near[6])).collect();
        for words in [levels, pulses].into_iter().take(if kind == PE { 1 } else { 2 }) {
            bench.write("tape.logic16", words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>());
            bench.play(kind.name, "tape.logic16").is_exactly(&image(&tape), kind.name);
        }
    }
}

#[test]
fn seven_tracks_play_at_each_density() {
    let tape = varied(SEVEN, 7);
    for (bit_rate, gap, pw50) in [(10_000, 150, 0.2), (27_800, 417, 0.5), (40_000, 600, 0.7)] {
        let settings =
            format!("transport.bit_rate={bit_rate} transport.gap={gap} head.pw50={pw50} noise.snr_db=25");
        SEVEN.played(&tape, &settings).is_exactly(&image(&tape), &settings);
    }
}

#[test]
fn clicks_in_the_gaps_make_no_record() {
    for kind in KINDS {
        let (bench, tape) = (Bench::new(), varied(kind, 8));
        let mut file = kind.record(&bench, &tape, "noise.snr_db=30");
        let played = bench.play(kind.name, "tape.tbin");
        for (number, start) in played.column("tracks", "sample").iter().enumerate().skip(1) {
            let frames = start.as_u64().unwrap() as usize - 4000..;
            for (frame, track) in
                frames.take(6).flat_map(|frame| (0..=number % kind.tracks).map(move |track| (frame, track)))
            {
                file[TBIN_HEADER + 2 * (frame * kind.tracks + track) + 1] = 0x30;
            }
        }
        bench.write("tape.tbin", file);
        bench.play(kind.name, "tape.tbin").is_exactly(&image(&tape), kind.name);
    }
}

#[test]
fn a_block_that_is_bad_in_two_passes_is_put_together() {
    for kind in KINDS {
        let (bench, tape) = (Bench::new(), kind.holding(blocks(9, &[80, 0, 900, 300, 0])));
        for (name, first) in [("first.tbin", 200), ("second.tbin", 600)] {
            bench.write(
                name,
                kind.record(&bench, &tape, &kind.dropouts((1..4).map(|track| [2, track, first, 100]))),
            );
            assert_eq!(is_honest(&bench.play(kind.name, name), &tape, kind.name), 1);
        }
        bench.play(kind.name, "first.tbin second.tbin").is_exactly(&image(&tape), kind.name);
    }
}

#[test]
fn a_capture_that_starts_and_ends_within_blocks_lists_them_as_partial() {
    for kind in KINDS {
        let (bench, tape) = (Bench::new(), kind.holding(blocks(10, &[2000, 500, 0, 2000])));
        let file = kind.record(&bench, &tape, "noise.snr_db=30");
        let cut = 2 * kind.tracks * 16_000;
        bench.write(
            "tape.tbin",
            [&file[..TBIN_HEADER], &file[TBIN_HEADER + cut..file.len() - cut - 2]].concat(),
        );
        let played = bench.play(kind.name, "tape.tbin");
        assert_eq!(is_honest(&played, &tape, kind.name), 2);
        assert!(played.damaged().iter().all(|&(.., state)| state == "partial"), "{}", kind.name);
    }
}
