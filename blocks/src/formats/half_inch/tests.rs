use super::correct::{Checks, correct};
use super::wiring::{Clue, likeliest, parse_order};
use super::*;
use crate::records::Check;

/// The data of a block off a real NRZI tape (Jakub Filipowicz, ninetracklab).
const REAL_BLOCK: [u8; 32] =
    *b"\x00\x01\x07\xC0\x04\x05******KO-M10\xFF\xFF\x00\x70\x00\x00\x70\x00\x00\x07\x00\x00\x00\x00";
const NINE: Code = Code::NineTrackNrzi;
const CHECKS: Checks = Checks { code: NINE, parity: Parity::Odd, has_crc: true };

fn characters(data: &[u8]) -> Vec<Character> {
    let mut all: Vec<Character> = data.iter().map(|&byte| NINE.character(byte, Parity::Odd)).collect();
    all.push(CRC.character_of(data.iter()));
    all.push(all.iter().fold(0, |sum, own| sum ^ own));
    all
}

fn rows(characters: &[Character]) -> Vec<Row> {
    let row = |ones: &Character| std::array::from_fn(|track| soft(ones >> track & 1 == 1, Reliability::MOST));
    characters.iter().map(row).collect()
}

#[test]
fn the_crc_and_the_lrc_are_those_of_a_real_block() {
    let [.., crc, lrc] = characters(&REAL_BLOCK)[..] else { unreachable!() };
    assert_eq!([NINE.byte(crc), NINE.byte(lrc)], [0x28, 0x8D]);
    assert_eq!([crc >> 8, lrc >> 8], [1, 1]);
    // This is what GCR calls.
    assert_eq!(CRC.byte_of(REAL_BLOCK.iter()), 0x28);
}

#[test]
fn the_tape_marks_are_on_the_tracks_that_the_standards_number() {
    let numbers = |code: Code| {
        (0..code.tracks())
            .filter(move |track| code.mark() >> track & 1 == 1)
            .map(move |track| code.number_of(track))
    };
    assert_eq!(numbers(Code::Pe).collect::<Vec<_>>(), [7, 5, 1, 8, 2, 4]);
    assert_eq!(numbers(NINE).collect::<Vec<_>>(), [3, 8, 2]);
    assert_eq!(numbers(Code::SevenTrackNrzi).collect::<Vec<_>>(), [4, 3, 2, 1]);
}

#[test]
fn the_crc_tells_a_dead_track_from_one_that_has_no_ones() {
    let right = characters(b"The top bit of a text is never set, so that track is as silent as a dead one.");
    for dead in 1..MOST_TRACKS {
        let read: Vec<Character> = right.iter().map(|ones| ones & !(1 << dead)).collect();
        let found = correct(&rows(&read), CHECKS);
        assert!(found.characters == right && found.risk < 1e-6, "{dead}: {}", found.risk);
    }
}

#[test]
fn a_block_with_two_dead_tracks_fails() {
    let read: Vec<Character> = characters(&REAL_BLOCK).iter().map(|ones| ones & !0b1000_0100).collect();
    let found = correct(&rows(&read), CHECKS);
    assert!(found.risk > 0.5 && found.failed.contains(&Check::Crc));
}

#[test]
fn pe_fills_in_one_erasure_a_row_and_no_more() {
    let checks = Checks { code: Code::Pe, has_crc: false, ..CHECKS };
    let right = &characters(&REAL_BLOCK)[..32];
    let mut read = rows(right);
    (0..32).for_each(|row| read[row][row % MOST_TRACKS] = 0);
    let found = correct(&read, checks);
    assert!(found.characters == right && found.risk < 1e-9);
    read[3][4] = 0;
    assert!(correct(&read, checks).risk > 0.4);
}

#[test]
fn any_order_is_found_from_a_few_crcs_or_from_a_label() {
    let channels = parse_order("3P0716254").unwrap();
    assert_eq!(describe_order(&channels), "3p0716254");
    let by_channel =
        |ones: &Character| (0..MOST_TRACKS).map(|track| (ones >> track & 1) << channels[track]).sum();
    let wired = |data: &[u8]| characters(data).iter().map(by_channel).collect::<Vec<Character>>();
    let crc = |cut: usize| Clue::of_crc(&crc::folded(&wired(&REAL_BLOCK[cut..])[..=32 - cut]));
    let label = format!("{:80}", "HDR1PAYROLL.DATA     00012300010001000100 85123 00000 000000");
    let label = Clue::of_label(&wired(label.as_bytes())[..80], false).unwrap();
    for clues in [(0..5).map(crc).collect(), vec![label]] {
        let (found, chance) = likeliest(NINE, &clues);
        assert!(found == channels && chance > 0.9, "{found:?} {chance}");
    }
    for text in ["", "01234567", "01234566p", "012345678p", "é1234567p"] {
        assert!(parse_order(text).is_err(), "{text}");
    }
}
