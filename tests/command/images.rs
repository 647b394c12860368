//! The kinds of tape image, sets of volumes, and files as text.

use crate::nine_track::{blocks, image};
use crate::support::Bench;

/// An AWS image, with each block in pieces of at most so many bytes.
fn aws(tape: &[Vec<u8>], most: usize) -> Vec<u8> {
    let mut image = Vec::new();
    let mut previous = 0u16;
    for block in tape {
        let pieces: Vec<&[u8]> = if block.is_empty() { vec![&[]] } else { block.chunks(most).collect() };
        for (index, piece) in pieces.iter().enumerate() {
            let ends = u8::from(index == 0) << 7 | u8::from(index + 1 == pieces.len()) << 5;
            let length = piece.len() as u16;
            image.extend(
                [
                    length.to_le_bytes(),
                    previous.to_le_bytes(),
                    [if block.is_empty() { 0x40 } else { ends }, 0],
                ]
                .concat(),
            );
            image.extend(*piece);
            previous = length;
        }
    }
    image
}

fn tpc(tape: &[Vec<u8>]) -> Vec<u8> {
    tape.iter()
        .flat_map(|block| [&(block.len() as u16).to_le_bytes()[..], block, &[0][..block.len() % 2]].concat())
        .collect()
}

#[test]
fn each_kind_of_image_converts_to_the_same_records() {
    let (bench, tape) = (Bench::new(), blocks(1, &[80, 0, 41, 3000, 0, 0]));
    let aside = |class: u32, bytes: &[u8]| {
        let word = (class << 28 | bytes.len() as u32).to_le_bytes();
        [&word[..], bytes, &word].concat()
    };
    let extended =
        [aside(0xE, b"a reel"), aside(2, b"of ours!"), 0x7000_0001u32.to_le_bytes().to_vec(), image(&tape)];
    for (name, content) in [("a.aws", aws(&tape, 1000)), ("a.tpc", tpc(&tape)), ("a.tap", extended.concat())]
    {
        bench.write(name, content);
        assert!(bench.run(&format!("convert {name} -o -")).exits(0).stdout == image(&tape), "{name}");
    }
    assert!(bench.run("list a.tap").exits(0).text().contains("a reel"));
    assert!(bench.pipe("convert - --image tpc -o -", &tpc(&tape)).exits(0).stdout == image(&tape));
    bench.run("convert a.tpc -o b.aws").exits(0);
    assert!(bench.read("b.aws") == aws(&tape, 65_535));
    bench.write("cut.aws", &aws(&tape, 1000)[..2000]);
    bench.run("list cut.aws").exits(3).says("cut short");
}

#[test]
fn an_aws_image_is_recorded_and_played() {
    let (bench, tape) = (Bench::new(), blocks(2, &[80, 0, 500, 0, 0]));
    bench.write("in.img", aws(&tape, 100));
    bench.run("record in.img -f nrzi800 -o tape.tbin").exits(0);
    bench.run("play tape.tbin -o out.aws").exits(0);
    assert!(bench.read("out.aws") == aws(&tape, 65_535));
}

/// A volume with one section of a file of fixed records, whose labels have so many bytes.
fn volume(section: u32, trailer: &str, data: &[u8], length: usize) -> Vec<u8> {
    let label = |text: String| format!("{text:length$}").into_bytes();
    let first = |kind: &str, count: u32| {
        label(format!("{kind}1NOTES            SET001{section:04}0001       84060 00000 {count:06}"))
    };
    let second = |kind: &str| label(format!("{kind}2F0001000005"));
    let start = [label(format!("VOL1REEL0{section}")), first("HDR", 0), second("HDR"), vec![]];
    image(
        &[&start[..], &[data.to_vec(), vec![], first(trailer, 1), second(trailer), vec![], vec![]]].concat(),
    )
}

#[test]
fn a_file_is_whole_only_with_all_its_volumes() {
    for label_length in [80, 96] {
        let bench = Bench::new();
        for (section, trailer, data) in
            [(1, "EOV", b"one  two  "), (2, "EOV", b"threefour "), (3, "EOF", b"five six  ")]
        {
            bench.write(&format!("{section}.tap"), volume(section, trailer, data, label_length));
        }
        bench.run("extract 3.tap 1.tap 2.tap -o all").exits(0);
        assert_eq!(bench.read("all/0001-NOTES"), b"one  two  threefour five six  ");
        bench.run("extract 1.tap 2.tap 3.tap --text -o text").exits(0);
        assert_eq!(bench.read("text/0001-NOTES"), b"one  \ntwo  \nthree\nfour \nfive \nsix  \n");
        bench.run("extract 3.tap -o last").exits(3);
        assert_eq!(bench.read("last/0001-NOTES.part3"), b"five six  ");
        bench.run("extract 1.tap 3.tap -o holed").exits(3);
        assert_eq!(bench.read("holed/0001-NOTES.part1"), b"one  two  ");
        bench.run("list 2.tap").exits(3);
        let first = bench.read("1.tap");
        bench.write("1.tap", [&first[..first.len() - 4], &image(&[vec![7; 30]])].concat());
        bench.run("extract 1.tap 2.tap 3.tap -o stale").exits(3).says("after the end of a volume");
        assert_eq!(bench.read("stale/0001-NOTES"), bench.read("all/0001-NOTES"));
    }
}

#[test]
fn text_is_converted_from_ebcdic_and_bcd_only_on_request() {
    let bench = Bench::new();
    let cases: [(&[u8], &str); 2] = [
        (b"\xE3\xC1\xD7\xC5\x40\xF7\xF0\x4B", "ebcdic"),
        (&[0o23, 0o61, 0o47, 0o65, 0o20, 0o07, 0o12, 0o73], "bcd"),
    ];
    for (bytes, code) in cases {
        bench.write("a.tap", image(&[bytes.to_vec(), vec![]]));
        bench.run("extract a.tap -o out --force").exits(0);
        assert_eq!(bench.read("out/0001"), bytes);
        bench.run("extract a.tap -o out --force --text").exits(0).says(&format!("looks like {code}"));
        assert_eq!(bench.read("out/0001"), b"TAPE 70.\n");
        bench.run(&format!("extract a.tap -o out --force --code {code} --record-length 4")).exits(0);
        assert_eq!(bench.read("out/0001"), b"TAPE\n 70.\n");
    }
}

#[test]
fn card_images_that_start_as_a_label_does_are_data() {
    let (bench, cards) = (Bench::new(), format!("{:80}{:80}", "VOL1ABC", "HDR1DEF").into_bytes());
    bench.write("a.tap", image(&[cards.clone(), vec![]]));
    bench.run("extract a.tap -o out").exits(0);
    assert_eq!(bench.read("out/0001"), cards);
}
