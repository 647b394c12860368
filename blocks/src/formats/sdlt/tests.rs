//! Against the standard's figures.

use rand::RngExt;

use super::block::{Type, cf1, cf2};
use super::*;
use crate::code::Precode;
use crate::output::{DamageState, Files, Ledger};
use crate::packet::{Packet, Words};
use crate::records::{Kind, Record};
use crate::runtime::Stage;
use crate::testing::{random_bytes, rng, run_serial};

fn tables() -> Tables {
    Tables::load(None, &Files::default()).unwrap()
}

fn packed(tables: &Tables, records: &[Record]) -> Vec<Packet<DataBlock>> {
    run_serial(
        SdltPack::new(tables.clone(), 0),
        &records.iter().cloned().map(Packet::new).collect::<Vec<_>>(),
        3,
    )
}

fn framed(tables: &Tables, records: &[Record], layout: Layout) -> Vec<Packet<Words>> {
    run_serial(SdltFramer::new(tables.clone(), layout), &packed(tables, records), 5)
}

fn played(tables: &Tables, blocks: &[Packet<Words>]) -> Vec<(Kind, Vec<u8>, Option<DamageState>)> {
    let corrected = run_serial(SdltMend::new(tables.clone(), Ledger::default()), blocks, 7);
    let records = run_serial(SdltUnpack::new(tables.clone(), true, Ledger::default()), &corrected, 2);
    records
        .into_iter()
        .map(|record| (record.payload.kind, record.payload.data, record.payload.damage))
        .collect()
}

fn block_of(packet: &Packet<Words>) -> DataBlock {
    DataBlock { bytes: packet.payload.words[0].bytes.clone(), ..DataBlock::new(Type::Data) }
}

fn random_records(seed: u64, count: usize) -> Vec<Record> {
    let mut rng = rng(seed);
    let record = |_| match rng.random_range(0..12) {
        0 | 1 => Record::new(Kind::Mark, Vec::new()),
        2 => Record::new(Kind::SetMark, Vec::new()),
        kind => {
            let length = rng.random_range([1..20, 4060..4100, 1..30_000][kind % 3].clone());
            Record::new(Kind::Block, random_bytes(rng.random(), length))
        }
    };
    (0..count).map(record).collect()
}

fn as_given(records: &[Record]) -> Vec<(Kind, Vec<u8>, Option<DamageState>)> {
    records.iter().map(|record| (record.kind, record.data.clone(), None)).collect()
}

#[test]
fn a_data_field_is_laid_out_as_in_figures_27_28_and_30() {
    let records = [(Kind::Block, &b"12345678"[..]), (Kind::Block, b"a"), (Kind::Mark, b"")]
        .map(|(kind, data)| Record::new(kind, data.into()));
    let mut expected = vec![0; PROTECTED_BYTES];
    // Each record is padded to four bytes and has its CRC. These two are zlib's.
    expected[..20].copy_from_slice(b"12345678\xAF\xDA\xE0\x9Aa\0\0\0\x7A\x4F\xDE\xA2");
    expected[4068..4092].copy_from_slice(&[
        0b0100_0110,
        0,
        0xD0,
        0x0F,
        0,
        0,
        0,
        0, // the last entry: a tape mark, and 4,048 pad bytes
        0b0000_0100,
        0,
        8,
        0,
        1,
        0,
        0,
        0,
        0b0000_0100,
        0,
        12,
        0,
        8,
        0,
        0,
        0,
    ]);
    expected[4092..].copy_from_slice(&[
        0x89,
        0x53,
        0x11,
        0xE9,
        1,
        0,
        0,
        0x10,
        0,
        0,
        0,
        0,
        0,
        0,
        0,
        0b0010_1000,
        1,
        0,
        0,
        0,
    ]);
    assert_eq!(packed(&tables(), &records)[0].payload.bytes[..PROTECTED_BYTES], expected);
}

#[test]
fn a_long_record_goes_on_in_numbered_blocks_and_its_crc_may_be_alone() {
    let blocks = packed(&tables(), &[Record::new(Kind::Block, vec![7; 2 * 4084])]);
    let maps: Vec<_> = blocks
        .iter()
        .map(|block| (&block.payload.bytes[4084..4088], block.payload.get(cf1::BLOCK_OR_MARK_OFFSET)))
        .collect();
    assert_eq!(maps, [(&[0x54, 0, 0xF4, 0x0F][..], 1), (&[0x74, 0, 0xF4, 0x0F], 2), (&[0x24, 0, 4, 0], 3)]);
}

#[test]
fn the_second_control_field_is_that_of_figure_31() {
    let blocks = framed(&tables(), &[Record::new(Kind::Block, vec![1])], Layout::default());
    let types: Vec<_> =
        blocks.iter().map(|block| block.payload.words[0].bytes[PROTECTED_BYTES + 12] >> 5).collect();
    assert_eq!(types, [[2; 8], [6; 8], [1; 8], [1; 8], [5, 5, 5, 5, 1, 1, 1, 1], [4; 8]].concat());
    let first = &blocks[16].payload.words[0].bytes[PROTECTED_BYTES + 4..CHECKED_BYTES];
    assert_eq!(first, [1, 0, 0, 0, 0, 0, 0, 0, 0x21, 1, 0, 0, 0x81, 0x06, 1, 0, 1, 0, 0, 0]);
    assert_eq!(tables().block_crc.of(b"123456789"), 0x6C40_DF5F_0B49_7347u64.to_be_bytes());
}

#[test]
#[allow(clippy::unusual_byte_groupings, reason = "M5 has five bits")]
fn the_code_follows_the_text_and_has_at_most_six_zeros_in_a_row() {
    let code = tables().code;
    assert_eq!(code.encode(0x8765_4321), 0b1000_0111_01101_0101_0100_0011_0010_0001);
    assert_eq!(code.encode(0x8765_0321), 0b1000_0111_01110_0101_0110_0011_0010_0001);
    assert_eq!(code.encode(0x8765_4020), 0b1000_0111_01000_1000_0100_0110_0010_0101);
    for (zeros, nibble) in (0..256u32)
        .flat_map(|zeros| [0x1111_1111, 0x8888_8888, 0x8181_8181, 0x1818_1818].map(|nibble| (zeros, nibble)))
    {
        let data = (0..8).fold(nibble, |data, n| data & !((15 * (zeros >> n & 1)) << (4 * n)));
        assert_eq!(code.decode(code.encode(data)), (data, true));
        assert!(!format!("1000{:033b}0001", code.encode(data)).contains("0000000"), "{data:08X}");
    }
}

#[test]
fn a_recorded_block_is_that_of_figure_37_and_is_read_past_a_slip() {
    let block = framed(&tables(), &random_records(1, 9), Layout::default()).swap_remove(16);
    let block = tables().scrambler().process(block).unwrap();
    let cells = run_serial(Precode::new(837), &[SdltModulate(tables()).process(block.clone()).unwrap()], 1)
        .remove(0)
        .payload;
    let text: String = cells.iter().map(|bit| if bit { '1' } else { '0' }).collect();
    assert_eq!(
        (text.len(), &text[..837]),
        (35_193, &("11110000".repeat(100) + "1111111110000000001111111110011001100")[..])
    );

    let slipped = (text[..9000].to_owned() + &text[9003..]).parse::<crate::packet::Bits>().unwrap();
    let read = SdltDemodulate::new(tables()).process(Packet::new(slipped.differenced(2))).unwrap();
    let wrong =
        read.payload.words[0].bytes.iter().zip(&block.payload.words[0].bytes).filter(|(a, b)| a != b).count();
    assert!((1..230).contains(&wrong), "{wrong}");
}

#[test]
fn a_dead_head_takes_no_more_from_an_entity_than_its_ecc_gives_back() {
    for (entities, head) in
        (1..=ENVELOPE_ENTITIES).flat_map(|entities| (0..CHANNELS).map(move |head| (entities, head)))
    {
        let left: std::collections::BTreeSet<usize> = framer::spread(entities)
            .enumerate()
            .filter(|(place, _)| place % CHANNELS != head)
            .map(|(_, index)| index)
            .collect();
        assert!(
            (0..entities).all(|entity| left.range(20 * entity..20 * entity + 20).count() >= 16),
            "{entities} {head}"
        );
    }
}

#[test]
fn records_come_back_across_tracks_and_rewrites_however_objects_are_counted() {
    for (seed, object_number) in [(1, tables::Counted::First), (2, tables::Counted::Last)] {
        let mut tables = tables();
        let records = random_records(seed, 1200);
        tables.object_number = object_number;
        let blocks =
            framed(&tables, &records, Layout { envelopes: 3, rewrite_every: 9, has_full_zones: false });
        assert!(blocks.iter().any(|block| block_of(block).get(cf2::TRACK) == 3));
        assert!(played(&tables, &blocks) == as_given(&records));
    }
}

#[test]
fn any_four_blocks_of_an_entity_are_recovered_and_more_are_listed() {
    let records = random_records(3, 150);
    let blocks = framed(&tables(), &records, Layout::default());
    for seed in 0..24 {
        let count = 4 + seed as u32 % 3;
        let first = rng(seed).random_range(0..20);
        let is_kept = |packet: &&Packet<Words>| {
            let block = block_of(packet);
            block.get(cf2::OFFSET) == 0
                || (7 * block.get(cf2::OFFSET) + first + block.get(cf2::ENTITY)) % 20 >= count
        };
        let read = played(&tables(), &blocks.iter().filter(is_kept).cloned().collect::<Vec<_>>());
        assert_eq!(read == as_given(&records), count == 4);
        let objects = |all: Vec<(Kind, _, _)>| all.into_iter().filter(|record| record.0 != Kind::SetMark);
        assert!(
            objects(read)
                .zip(objects(as_given(&records)))
                .all(|(read, given)| read.2.is_some() || read == given)
        );
    }
}

#[test]
fn errors_in_every_block_are_corrected_column_by_column() {
    let records = random_records(4, 60);
    let mut rng = rng(4);
    let mut blocks = framed(&tables(), &records, Layout::default());
    for block in &mut blocks[16..] {
        (0..5).for_each(|_| block.payload.words[0].bytes[rng.random_range(0..PROTECTED_BYTES)] ^= 0x33);
    }
    assert!(played(&tables(), &blocks) == as_given(&records));
}

#[test]
fn a_block_with_a_misread_envelope_number_still_helps_its_entity() {
    let records: Vec<Record> =
        (0..16).map(|seed| Record::new(Kind::Block, random_bytes(seed, 4080))).collect();
    let mut blocks = framed(&tables(), &records, Layout::default());
    for block in &mut blocks {
        let row = block_of(block).get(cf2::OFFSET) as usize;
        let bytes = &mut block.payload.words[0].bytes;
        match row {
            // Two errors in a column leave no check for a missing row.
            1..=6 => bytes[100 + (row - 1) / 2] ^= 0x33,
            13 => cf2::ENVELOPE.set(bytes, 0x10d7),
            _ => {}
        }
    }
    assert!(played(&tables(), &blocks) == as_given(&records));
}

#[test]
fn a_lost_first_or_last_envelope_is_not_passed_over() {
    let records: Vec<Record> =
        (0..384).map(|seed| Record::new(Kind::Block, random_bytes(seed, 4080))).collect();
    let blocks = framed(&tables(), &records, Layout::default());
    for (envelope, count) in [(1, 384), (2, 384), (3, 257)] {
        let kept: Vec<_> =
            blocks.iter().filter(|block| block_of(block).get(cf2::ENVELOPE) != envelope).cloned().collect();
        let read = played(&tables(), &kept);
        assert_eq!((read.len(), read.iter().filter(|record| record.2.is_none()).count()), (count, 256));
    }
    let twice = played(&tables(), &[blocks.clone(), blocks].concat());
    assert!(
        twice[..384] == as_given(&records)
            && twice[384..].iter().all(|record| record.2 == Some(DamageState::Unplaced))
    );
}
