//! Against the standard's tables and figures.

use super::*;
use crate::ecc::ReedSolomon;
use crate::output::Files;
use crate::packet::{Bits, Packet, Word, Words};
use crate::runtime::Stage;
use crate::testing::{random_bytes, run_serial};

fn tables() -> Tables {
    Tables::load(None, &Files::default()).unwrap()
}

fn format(system: u32) -> Vlds {
    Vlds::new(system, 2).unwrap()
}

#[test]
fn codewords_have_the_addresses_of_the_tables() {
    let narrow = [
        (1, 0x0080),
        (2, 0x0000),
        (3, 0x0180),
        (4, 0x0100),
        (5, 0x0280),
        (6, 0x0200),
        (253, 0x7E80),
        (254, 0x7E00),
        (255, 0x7F80),
        (256, 0x7F00),
    ];
    let dense = [
        (1, 0x00000),
        (2, 0x00400),
        (3, 0x00800),
        (128, 0x1FC00),
        (129, 0x00080),
        (130, 0x00480),
        (256, 0x1FC80),
        (257, 0x00100),
        (258, 0x00500),
        (512, 0x1FD80),
        (513, 0x00200),
        (514, 0x00600),
        (1024, 0x1FF80),
    ];
    for (system, rows) in [(32, &narrow[..]), (64, &dense)] {
        rows.iter().for_each(|&(codeword, address)| {
            assert_eq!(format(system).codeword_address(codeword - 1), address)
        });
    }
}

#[test]
fn data_blocks_have_the_addresses_of_the_tables() {
    let ends = |system, channel, block: usize| {
        [0, 127].map(|byte| format(system).block_address(channel, block - 1, byte))
    };
    let narrow = [
        (1, 0x00, 0x22),
        (2, 0x80, 0xA2),
        (3, 0x01, 0x23),
        (4, 0x81, 0xA3),
        (5, 0x02, 0x24),
        (6, 0x82, 0xA4),
        (67, 0x21, 0x43),
        (68, 0xA1, 0xC3),
        (69, 0x22, 0x44),
        (70, 0xA2, 0xC4),
        (71, 0x23, 0x00),
        (135, 0x43, 0x20),
        (136, 0xC3, 0xA0),
        (137, 0x44, 0x21),
        (138, 0xC4, 0xA1),
    ];
    for (block, first, second) in narrow {
        assert_eq!(
            [ends(32, 0, block), ends(32, 1, block)],
            [[first, 0x7F00 + first], [second, 0x7F00 + second]]
        );
    }
    let first_track = [
        (1, 0x000),
        (2, 0x080),
        (3, 0x100),
        (4, 0x180),
        (8, 0x380),
        (9, 0x001),
        (10, 0x081),
        (275, 0x122),
        (276, 0x1A2),
    ];
    let second_track =
        [(1, 0x222), (2, 0x2A2), (3, 0x322), (8, 0x1A3), (9, 0x223), (10, 0x2A3), (275, 0x344), (276, 0x3C4)];
    for (block, first) in
        first_track.into_iter().chain(second_track.map(|(block, first)| (276 + block, first)))
    {
        assert_eq!([ends(64, 0, block), ends(64, 1, block)], [[first, 0x1FC00 + first]; 2]);
    }
}

#[test]
fn the_interleave_follows_those_addresses() {
    let codewords =
        |count: usize| -> Words { (0..count).map(|n| Word::given(&[&random_bytes(n as u64, 69)])).collect() };
    let blocks = |system, count| {
        VldsInterleave(format(system)).process(Packet::new(codewords(count))).unwrap().payload.words
    };
    let given = codewords(2048).words;
    let narrow = blocks(32, 1024);
    let dense = blocks(64, 2048);
    // Address 0000 is the start of codeword 2, and 7FC4 the end of codeword 255. Channel 2 starts at 0022.
    assert_eq!(
        [narrow[0].bytes[0], narrow[137].bytes[127], narrow[276].bytes[0]],
        [given[1].bytes[0], given[254].bytes[68], given[513].bytes[0x22]]
    );
    // Block 1' starts at 00222, in codeword 513.
    assert_eq!([dense[0].bytes[1], dense[276].bytes[0]], [given[1].bytes[0], given[512].bytes[0x22]]);
    let back = VldsDeinterleave(format(64)).process(Packet::new(dense.into_iter().collect())).unwrap();
    assert!(back.payload.words == given);
}

#[test]
fn the_generators_are_the_products_that_the_standard_gives() {
    let checks = |code: ReedSolomon| {
        let mut word = vec![0; code.length()];
        let data = code.length() - code.checks();
        word[data - 1] = 1;
        code.encode(&mut word);
        word.split_off(data)
    };
    // α²⁴ = 8F, α²⁵ = 03 and α⁴⁹ = 8C. Neither field reduces (x + 1)(x + 2)(x + 4)(x + 8).
    assert_eq!(checks(ReedSolomon::new(0x11D, 24, 130, 2).unwrap()), [0x8F ^ 0x03, 0x8C]);
    assert_eq!(checks(ReedSolomon::new(0x12B, 0, 69, 4).unwrap()), [0x0F, 0x36, 0x78, 0x40]);
}

fn tracks(system: u32, cartridge: Cartridge) -> Vec<Packet<Words>> {
    let blocks = (0..format(system).all_blocks()).map(|n| Word::given(&[&random_bytes(n as u64, 128)]));
    run_serial(VldsFramer::new(format(system), cartridge), &[Packet::new(blocks.collect())], 1)
}

fn text(bits: &Bits) -> String {
    bits.iter().map(|bit| if bit { '1' } else { '0' }).collect()
}

#[test]
fn a_track_is_laid_out_as_in_figure_6_9() {
    for (system, cells, preamble, blocks, postamble) in
        [(32, 186_468, 1036, 138, 2448), (64, 364_824, 1540, 276, 3072)]
    {
        let track = tracks(system, Cartridge::default()).remove(0);
        let track = text(&FiveSixEncode(tables()).process(track).unwrap().payload);
        assert_eq!((track.len(), format(system).track_cells()), (cells, cells));
        let sync = |last: &str| format!("101010101010001100001111100001{last}");
        let zones =
            ["111001", "110101", "101101", "011101"].map(|last| "01".repeat(366) + &sync(last)).concat();
        let data = track.strip_prefix(&("000111".repeat(preamble) + &zones + &"000111".repeat(4))).unwrap();
        for block in 0..blocks {
            assert_eq!(data[1266 * block + 1230..][..36], sync(["101011", "101110"][block % 2]));
        }
        assert_eq!(data[1266 * blocks..], "000111".repeat(postamble / 6));
        let sums = data
            .bytes()
            .scan(0i32, |sum, cell| Some(*sum + 2 * i32::from(cell - b'0') - 1).inspect(|next| *sum = *next));
        assert!(sums.map(i32::abs).max() < Some(16));
    }
}

#[test]
fn the_miscellaneous_bits_are_those_of_the_table() {
    let cartridge = Cartridge { label: 0x8003, is_st_160: true, format_zone: 3, ..Cartridge::default() };
    let bits = |track: &Packet<Words>| {
        track.payload.words.iter().filter_map(|word| word.bytes.last()).map(u8::to_string).collect::<String>()
    };
    let tracks: Vec<String> = tracks(32, cartridge).iter().map(bits).collect();
    let numbers =
        ["01111111111111111111", "11111111111111111111", "00000000000000000000", "10000000000000000000"];
    assert_eq!(tracks.len(), 16);
    for (tracks, number) in tracks.chunks(4).zip(numbers) {
        assert_eq!(tracks[0], number.repeat(3) + "1100000000000001" + "1000" + "0100" + &"0".repeat(54));
        assert_eq!(tracks[1..].concat(), "0".repeat(3 * 138));
    }
}

#[test]
fn the_built_in_code_keeps_to_the_stated_sum_and_run() {
    let words =
        |column: usize| tables().words.map(|row| text(&Bits::from_words(vec![row[column].into()], 6)));
    for column in 0..2 {
        for word in words(column) {
            let ones = word.matches('1').count();
            assert!(ones == 3 || ones == 4 - 2 * column);
            let next = words(column ^ usize::from(ones != 3));
            for next in next.iter().map(String::as_str).chain(["101010"]) {
                let pair = word.clone() + next;
                assert!(!pair.contains("0000000") && !pair.contains("1111111"), "{pair}");
            }
        }
    }
}

#[test]
fn one_byte_in_sixteen_is_inserted_in_each_channel() {
    let packets = run_serial(VldsShare::new(format(32), &tables(), Some(vec![2; 4096])), &[1; 61_440], 1000);
    assert_eq!(packets.len(), 1);
    let group = [[1; 15].as_slice(), &[2]].concat().repeat(8);
    assert!(
        packets[0].payload.words.len() == 512
            && packets[0].payload.words.iter().all(|word| word.bytes == group)
    );
}
