use proptest::prelude::*;

use super::checks::{bytes_of, complete, group_of, syndromes, trailer_of};
use super::deframer::Content;
use super::groups::corrected;
use super::*;
use crate::output::Ledger;
use crate::packet::{BitRows, BitTrack, Bits, Packet, Reliability};
use crate::records::{Check, Kind, Record};
use crate::runtime::Stage;
use crate::testing::{random_bytes, run_serial, seeded};

fn tracks_of(data: &[u8]) -> Vec<Bits> {
    let record = Packet::new(Record::new(Kind::Block, data.to_vec()));
    run_serial(Framer::new(false, Ledger::default()), &[record], 1)
        .into_iter()
        .map(|packet| packet.payload)
        .collect()
}

fn deframed(tracks: impl IntoIterator<Item = Bits>) -> Packet<Sightings> {
    let track = |bits| BitTrack { bits, level: 1.0, snr_db: Some(30.0), delay: 0.0 };
    Deframer.process(Packet::new(BitRows(tracks.into_iter().map(track).collect()))).unwrap()
}

#[test]
fn the_ecc_character_is_that_of_a_real_tape() {
    let group = group_of(&[0x00, 0x03, 0x01, 0x03, 0x02, 0x03, 0x03]);
    assert_eq!(group[..8].iter().fold(0, |byte, track| byte << 1 | track & 1), 0x36);
    assert_eq!(syndromes(&group), [0, 0]);
}

/// Clauses 8.4.2 and 8.4.3 as they are written: a sum of powers of x times the characters, by long division.
fn by_long_division(characters: &[u8], tracks: [usize; 9], divisor: &[usize], added: &[usize]) -> u8 {
    let bit = |byte: u8, track: usize| match [2, 8, 1, 9, 3, 5, 6, 7].iter().position(|&own| own == track) {
        Some(weight) => byte >> weight & 1 == 1,
        None => byte.count_ones().is_multiple_of(2),
    };
    let mut sum = vec![false; characters.len() + 9];
    for (&byte, shift) in characters.iter().rev().zip(1..) {
        (0..9).for_each(|power| sum[shift + power] ^= bit(byte, tracks[power]));
    }
    for top in (9..sum.len()).rev() {
        if sum[top] {
            divisor.iter().for_each(|power| sum[top - 9 + power] ^= true);
        }
    }
    added.iter().for_each(|&power| sum[power] ^= true);
    (0..9)
        .filter(|&power| sum[power])
        .map(|power| {
            (0..8).map(|n| 1 << n).find(|&byte| tracks[power] != 4 && bit(byte, tracks[power])).unwrap_or(0)
        })
        .sum()
}

proptest! {
    #![proptest_config(seeded(100))]

    #[test]
    fn the_crcs_are_the_standard_s_sums(seed: u64, len in 1usize..100) {
        let data = random_bytes(seed, len);
        let [residual, last] = trailer_of(&data);
        prop_assert_eq!(residual[6], by_long_division(&data, [1, 5, 8, 4, 2, 6, 3, 7, 9], &[0, 2, 6, 9], &[0, 1, 6, 7, 8]));
        let all = [&data[..len / 7 * 7], &residual, if (len / 7).is_multiple_of(2) { &[0] } else { &[] }].concat();
        prop_assert_eq!(last[1], by_long_division(&all, [4, 7, 6, 5, 3, 9, 1, 8, 2], &[0, 3, 4, 5, 6, 9], &[0, 1, 2, 4, 6, 7, 8]));
        let mut wrong = data[..len / 7 * 7].to_vec();
        if let Some(byte) = wrong.first_mut() {
            *byte ^= 1;
            prop_assert_eq!(complete(&mut wrong, &[residual, last]), [Check::AuxiliaryCrc, Check::Crc]);
        }
    }

    #[test]
    fn one_track_is_corrected_unaided_and_two_with_pointers(seed: u64, a in 0usize..9, apart in 1usize..9, errors: [u8; 2]) {
        let data = random_bytes(seed, 7);
        let mut read = group_of(&data).map(|byte| (byte, Reliability::MOST));
        read[a].0 ^= errors[0];
        prop_assert_eq!(&bytes_of(&corrected(&[read]).groups[0])[..], &data[..]);
        read[(a + apart) % 9] = (errors[1], Reliability::NONE);
        read[a].1 = Reliability::NONE;
        let two = corrected(&[read]);
        prop_assert!(bytes_of(&two.groups[0])[..] == data[..] && two.risk < 1e-6);
    }

    #[test]
    fn a_track_that_slips_rejoins_at_once(seed: u64, len in 700usize..2500, track in 0usize..9, slip in 1usize..4) {
        let data = random_bytes(seed, len);
        let mut tracks = tracks_of(&data);
        let all: Vec<bool> = tracks[track].iter().collect();
        tracks[track] = [&all[..300], &all[300 + slip..], &vec![false; slip]].concat().into_iter().collect();
        let record = run_serial(Decoder::new(true, Ledger::default()), &[deframed(tracks)], 1).remove(0).payload;
        prop_assert!(record.data == data && record.damage.is_none());
        // Out of step, a track gives valid words for a few groups by chance.
prop_assert!(record.reading.tracks[track].wrong + record.reading.tracks[track].unread <= 12, "{:?}", record.reading.tracks);
    }

    #[test]
    fn any_bits_give_no_panic_and_no_wrong_block(seed: u64, len in 1usize..1500, cut in 0usize..2500, kept in 0usize..2500) {
        let data = random_bytes(seed, len);
        let noise = random_bytes(!seed, 20);
        let ruin = |bits: &Bits| bits.iter().take(cut).chain(noise.iter().map(|byte| byte % 3 > 0)).chain(bits.iter().skip(kept)).collect();
        let mut decoder = Decoder::new(true, Ledger::default());
        let mut records = Vec::new();
        crate::runtime::Serial::feed(&mut decoder, &[deframed(tracks_of(&data).iter().map(ruin))], &mut records).unwrap();
        prop_assert!(records.iter().all(|record| record.payload.damage.is_some() || record.payload.data == data));
    }
}

#[test]
#[ignore = "needs ../shared"]
fn rows_off_a_real_tape_have_good_ecc_and_encode_to_themselves() {
    let text = std::fs::read_to_string(concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../../shared/captures/real/gcr-storage-rows.txt"
    ))
    .unwrap();
    let rows: Vec<u16> = text
        .lines()
        .filter(|line| !line.starts_with('#'))
        .map(|line| u16::from_str_radix(line, 16).unwrap())
        .collect();
    let real: Vec<Bits> =
        (0..TRACKS).map(|track| rows.iter().map(|row| row >> (8 - track) & 1 == 1).collect()).collect();
    let Content::Block(block) = deframed(real.clone()).payload.0.remove(0).content else {
        panic!("no block")
    };
    // The rows stop after the end mark.
    let groups: Vec<Group> = block.groups[..(rows.len() - 90) / GROUP_ROWS]
        .iter()
        .map(|group| group.map(|(byte, _)| byte))
        .collect();
    assert!(groups.len() == 73 && groups.iter().all(|group| syndromes(group) == [0, 0]));
    let data: Vec<u8> = groups.iter().flat_map(bytes_of).collect();
    for (ours, real) in tracks_of(&data).iter().zip(&real) {
        assert!(ours.iter().take(rows.len()).eq(real.iter()));
    }
}

#[test]
fn the_end_of_a_block_is_not_verified_even_if_it_passes_every_check() {
    // The groups of a whole short block stand in for an end that fits by chance.
    let groups_of = |data: &[u8]| data.chunks_exact(7).map(group_of).collect::<Vec<_>>();
    let data = random_bytes(1, 70);
    let earlier = random_bytes(2, 140);
    let groups = [groups_of(&earlier), groups_of(&data)].concat();
    let trailer = trailer_of(&data).map(|bytes| group_of(&bytes));
    let tracks = (0..TRACKS)
        .map(|track| super::framer::block_track(&groups, &trailer, track).iter().skip(100).collect());
    let record = run_serial(Decoder::new(true, Ledger::default()), &[deframed(tracks)], 1).remove(0).payload;
    assert!(record.data == data && record.damage.is_some() && record.reading.failed == [Check::Framing]);
}
