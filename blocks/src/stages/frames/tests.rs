//! Frames from their layouts to their places in the output, with no signal under them.

use super::*;
use crate::output::Ledger;
use crate::packet::{Bits, Confidence, Packet, Words};
use crate::runtime::{Serial, Stage};
use crate::sync::{Spacing, SyncSearch};
use crate::testing::run_serial;

const SYNC: &str = "0x1ACFFC1D";
const CRC: &str = "crc = { width = 32, poly = 0x04C11DB7, init = 0xFFFFFFFF }";

fn layouts(text: &str) -> anyhow::Result<Layouts> {
    Layouts::new(&text.replace("CRC", CRC).parse()?)
}

fn numbered() -> Layouts {
    layouts("[block]\nfields = [{ name = 'number', bytes = 1 }, { name = 'data', bytes = 16 }]\nCRC").unwrap()
}

fn sectors() -> Layouts {
    layouts(
        "[id]\nfields = [{ name = 'mark', bytes = 1, is = 0xFE }, { name = 'number', bytes = 1 }]\nCRC\n\
         [sector]\nfollows = 'id'\nfields = [{ name = 'kind', bytes = 1, is = 0x01 }, { name = 'data', bytes = 16 }]\nCRC",
    )
    .unwrap()
}

/// A tape from words like `3a`: a block numbered 3 and filled with `a`. After it, `!` spoils its data, `#` its number
/// and `-` its sync. If it has a header, `^` spoils that one's sync.
fn tape(layouts: &Layouts, blocks: &str) -> Bits {
    let mut bits = Bits::default();
    for block in blocks.split(' ') {
        let digits = block.find(char::is_alphabetic).unwrap();
        let number = block[..digits].parse().unwrap();
        let fill = block.as_bytes()[digits];
        for layout in &layouts.0 {
            let mut bytes = layout.write(&[fill; 16], Some(("number", number))).unwrap();
            let has_data = layout.data_bytes().is_some();
            if has_data {
                bytes[0] ^= 0x40 * u8::from(block.contains('#'));
                bytes[16] ^= u8::from(block.contains('!'));
            }
            let sync = if block.contains(if has_data { '-' } else { '^' }) { "0*32" } else { SYNC };
            bits.append(&format!("0*40 {sync} 0x{}", crate::output::hex(&bytes)).parse().unwrap());
        }
    }
    bits
}

/// Each block as its fill, in capitals if it is not verified. `_` is a missing one, and `|` starts a later segment.
fn played(layouts: &Layouts, order: FrameOrder, blocks: &str) -> String {
    let search = SyncSearch::any_of(vec![SYNC.parse().unwrap()], Spacing::Free(200), 0, 0).unwrap();
    let mut packet = Packet::new(tape(layouts, blocks));
    packet.origin.span = 0..packet.payload.len() as u64;
    let words = crate::code::BitsToBytes.process(search.process(packet).unwrap()).unwrap();
    let frames = Deframer::new(layouts.clone(), &[], Ledger::default()).unwrap().process(words).unwrap();
    let spell = |packet: &Packet<Words>| {
        let word = &packet.payload.words[0];
        let track = packet.origin.track.as_ref().unwrap();
        let fill = if track.missing { '_' } else { char::from(word.bytes[0]) };
        let segment = if track.starts_segment && packet.origin.index > 0 { "|" } else { "" };
        let fill = if word.weakest() >= Confidence::VERIFIED { fill } else { fill.to_ascii_uppercase() };
        format!("{}{segment}{fill}", "_".repeat(packet.payload.missing_before as usize / 16))
    };
    // As when a stretch is read twice.
    run_serial(order, &[frames.clone(), frames], 1).iter().map(spell).collect()
}

fn by_number(first: Option<u64>, window: u64, blocks: &str) -> String {
    played(
        &numbered(),
        FrameOrder::default().numbered(Numbering { first, window, ..Numbering::by("number") }),
        blocks,
    )
}

#[test]
fn numbered_blocks_come_once_and_in_order_from_their_best_copy() {
    assert_eq!(by_number(Some(1), 1, "1a! 1a 2b 2b! 3c# 3c 4d 4d!"), "abcd");
    assert_eq!(by_number(Some(1), 2, "1a 2b! 3c 2b 3c 4d"), "abcd");
    assert_eq!(by_number(None, 1, "254a 255b 0c 1d"), "abcd");
}

#[test]
fn a_block_with_no_good_copy_keeps_its_place() {
    assert_eq!(by_number(Some(1), 1, "1a 2b! 3c# 4d- 5e"), "aBC_e");
    assert_eq!(by_number(Some(1), 2, "3c 4d 7g"), "__cd__g");
    assert_eq!(by_number(Some(1), 2, "1a# 2b 3c!"), "AbC");
    assert_eq!(by_number(None, 1, "7a! 8b 9c#"), "A|bC");
}

#[test]
fn a_number_that_has_had_time_to_go_round_is_placed_by_that_time() {
    let order = |first| {
        FrameOrder::default().evenly_spaced(true).numbered(Numbering { first, ..Numbering::by("number") })
    };
    let after = |lost: usize, first| {
        played(&numbered(), order(first), &format!("1a 2b 3c {}5e 6f 7g", "0x- ".repeat(lost)))
    };
    assert_eq!(after(257, None), format!("abc{}efg", "_".repeat(257)));
    assert_eq!(after(300, Some(1)), format!("abc{}|efg", "_".repeat(300)));
}

#[test]
fn a_crc_that_starts_from_zero_never_vouches_for_a_frame_that_has_slipped() {
    let layouts =
        layouts("[frame]\nfields = [{ name = 'data', bytes = 16 }]\ncrc = { width = 32, poly = 0x04C11DB7 }")
            .unwrap();
    let frame = |fill: u8| crate::output::hex(&layouts.0[0].write(&[fill; 16], None).unwrap());
    let whole = |fill: u8| format!("{SYNC} 0x{}", frame(fill));
    // The third loses a cell of its sync, and the fourth one just after its own.
    let mut bits: Bits = format!("{} {} 0*31 0x{} {SYNC}", whole(1), whole(2), frame(3)).parse().unwrap();
    bits.append(&format!("0x{}", frame(4)).parse::<Bits>().unwrap().iter().skip(1).collect());
    bits.append(&format!("{} {} 0*8", whole(5), whole(6)).parse().unwrap());
    let search = SyncSearch::any_of(vec![SYNC.parse().unwrap()], Spacing::Period(192), 3, 2).unwrap();
    let words = crate::code::BitsToBytes.process(search.process(Packet::new(bits)).unwrap()).unwrap();
    let frames = Deframer::new(layouts, &[], Ledger::default()).unwrap().process(words).unwrap();
    let verified = frames.payload.words.iter().filter(|word| word.weakest() >= Confidence::VERIFIED);
    assert_eq!(verified.map(|word| word.bytes[0]).collect::<Vec<_>>(), [1, 2, 5, 6]);
}

#[test]
fn a_failing_last_block_is_a_copy_only_if_it_looks_like_one() {
    assert_eq!(by_number(Some(1), 1, "1a 2b 2b!"), "ab");
    assert_eq!(by_number(Some(1), 1, "1a 2b 2c!"), "abC");
}

#[test]
fn another_recording_is_never_taken_for_copies() {
    assert_eq!(by_number(Some(1), 2, "1a 2b 3c 1a 2b 3c"), "abc|abc");
    assert_eq!(by_number(Some(1), 2, "1a 2b 1c 2d"), "ab|cd");
    assert_eq!(by_number(Some(1), 1, "1a 2b 3c 2e 3f"), "abc_|ef");
    assert_eq!(by_number(None, 1, "1a 200b"), "a_|b");
}

#[test]
fn unnumbered_frames_come_as_read_and_a_header_or_the_spacing_shows_a_lost_one() {
    let in_order = |blocks| played(&sectors(), FrameOrder::default(), blocks);
    assert_eq!(in_order("3a 1b! 3a 2c# 9d- 5e^ 6f"), "aBaC_ef");
    assert_eq!(in_order("1a- 2b 3c- 4d-"), "_b__");
    assert_eq!(
        played(&sectors(), FrameOrder::default().evenly_spaced(true), "1a 2b^- 3c 4d 5e^- 6f^- 7g"),
        "a_cd__g"
    );
}

#[test]
fn layouts_may_differ_in_length_and_a_number_needs_a_crc() {
    let other = "fields = [{ name = 'number', bytes = 1 }, { name = 'data', bytes = 4 }]";
    let two =
        layouts(&format!("[long]\nfields = [{{ name = 'data', bytes = 16 }}]\n[short]\n{other}")).unwrap();
    assert!(two.length_varies() && !sectors().length_varies());
    assert_eq!(two.fewest_bytes(), 5);
    assert_eq!(two.numbering_fields(), [""; 0]);
}

#[test]
fn a_header_may_number_the_data_that_follows_it() {
    let order =
        || FrameOrder::default().numbered(Numbering { window: 8, first: Some(1), ..Numbering::by("number") });
    assert_eq!(played(&sectors(), order(), "1a 4d! 2b 3c! 4d"), "abCd");
    assert_eq!(played(&sectors(), order(), "1a 2b- 3c^ 4d"), "aC_d");
}

#[test]
fn fields_of_bits_and_a_length_that_one_gives_are_written_and_read() {
    let layouts = layouts(
        "[one]\ncrc = { width = 16, poly = 0x1021, from = 'words' }\nfields = [{ name = 'mark', bytes = 2, is = 0x1234, order = 'little' }, \
         { name = 'words', bits = 3 }, { name = 'count', bits = 5 }, { name = 'data', bytes = 6, length_from = 'words', times = 2 }]",
    )
    .unwrap();
    let recording = Recording { number: Some(("count".into(), 31)), blocks: 2, ..Recording::default() };
    let mut framer = Framer::new(layouts.clone(), recording).unwrap();
    let mut packets = Vec::new();
    framer.feed(b"123456789", &mut packets).and_then(|()| framer.finish(&mut packets)).unwrap();
    let frames: Vec<&[u8]> = packets[0].payload.words.iter().map(|word| &word.bytes[..]).collect();
    assert_eq!([&frames[0][..9], &frames[1][..7]], [&b"\x34\x12\x7F123456"[..], b"\x34\x12\x40789\0"]);
    let reading = layouts.0[0].read(&[frames[1], b"later"].concat());
    assert_eq!(
        (reading.data, reading.check, reading.passes, reading.misfit),
        (Some(3..7), 7..9, Some(true), 0)
    );
    assert_eq!(layouts.numbering_fields(), ["words", "count"]);
}

#[test]
fn layouts_that_cannot_work_are_refused() {
    let data = "{ name = 'data', bytes = 4 }";
    for (fields, more, words) in [
        ("{ name = 'a', bytes = 1 }".into(), "", "no layout has"),
        (format!("{{ name = 'a', bits = 3 }}, {data}"), "", "whole byte"),
        (format!("{data}, {data}"), "", "two of that name"),
        (format!("{data}, {{ name = 'a', bytes = 1, is = 256 }}"), "", "more than 8 bits"),
        ("{ name = 'data', bytes = 4, length_from = 'size' }".into(), "", "`size`"),
        ("{ name = 'data', byte = 4 }".into(), "", "unknown field `byte`"),
        (data.into(), "follows = 'one'", "can follow only"),
        (
            format!("{data}, {{ name = 'a', bytes = 1 }}"),
            "crc = { width = 8, poly = 7, from = 'a' }",
            "cover the data",
        ),
    ] {
        let error = layouts(&format!("[one]\nfields = [{fields}]\n{more}")).err().unwrap();
        assert!(format!("{error:#}").contains(words), "{error:#}");
    }
}
