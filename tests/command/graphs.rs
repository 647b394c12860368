//! Users' graph files.

use crate::support::{Bench, TRACK, random_bytes};

#[test]
fn the_printed_graphs_run_and_can_be_rewired_around_stock_blocks() {
    let (bench, data) = (Bench::new(), random_bytes(1, 4 * TRACK));
    bench.write("data", &data);
    bench.write("record.toml", bench.run("graph id1 --record").exits(0).stdout);
    bench.run("run record.toml data -o tape.s16 --tape worn").exits(0);

    let stock = "[blocks.floats]\ntype = 'to_floats'\n[blocks.smooth]\ntype = 'fir'\ntaps = [0.2, 0.6, 0.2]\n\
                 [blocks.turn]\ntype = 'scale'\ngain = -1\n[blocks.samples]\ntype = 'to_samples'\n\
                 [blocks.stream]\ntype = 'unpack'\n[blocks.cells]\ntype = 'pack_cells'\n";
    let graph = bench.run("graph id1").exits(0).text();
    let graph =
        graph.replace("capture -> acquire", "capture -> floats -> smooth -> turn -> samples -> acquire");
    let graph = graph.replace("channel -> detector", "channel -> stream -> cells -> detector") + stock;
    let as_notepad_saves =
        "\u{FEFF}".encode_utf16().chain(graph.replace('\n', "\r\n").encode_utf16().collect::<Vec<_>>());
    bench.write("play.toml", as_notepad_saves.flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    assert!(bench.run("run play.toml tape.s16 -o -").exits(0).stdout == data);
    assert!(
        bench
            .run("graph play.toml --dot")
            .exits(0)
            .text()
            .contains("\"smooth\" -> \"turn\" [label=\" floats\"]")
    );
}

#[test]
fn a_mistake_is_pointed_out_in_the_file_with_a_suggestion() {
    let bench = Bench::new();
    let graph = bench.run("graph id1").text();
    let cases = [
        ("type = \"pr4\"", "type = \"pr44\"", "pr44", "did you mean `pr4`?"),
        ("together = 153", "togther = 153", "togther", "did you mean `together`?"),
        ("arrays = 2", "arrays = \"two\"", "two", "a whole number from 1 to 64"),
        ("checks = 10\n", "", "[blocks.outer]", "needs `checks`"),
        (
            "channel -> detector -> sync",
            "channel -> sync",
            "-> sync\"",
            "put a block of the type threshold or dfe or pr4",
        ),
        ("\"sync -> nrzi", "\"nrzi", "[blocks.nrzi]", "add \"sync -> nrzi\" to `connections`"),
        ("-> order -> output", "-> order -> outptu", "outptu", "did you mean `output`?"),
        ("-> order -> output", "-> order.outptu -> output", "outptu", "did you mean `output`?"),
        ("-> order -> output", "-> order -> output\", \"outer -> output", "outer -> output", "already fed"),
        (
            "inner -> deframe\"",
            "inner -> output\", \"order -> deframe\"",
            "-> order -> output",
            "already fed",
        ),
        ("version = 1", "version = 2", "version = 2", "a later tapeflow"),
        ("connections =", "conections =", "conections", "did you mean `connections`?"),
        ("period = 1494\n\n[blocks.channel]", "period = = 1\n\n[blocks.channel]", "= = 1", "not TOML"),
    ];
    for (right, wrong, marked, advice) in cases {
        let text = graph.replacen(right, wrong, 1);
        let line = text.lines().position(|line| line.contains(marked)).unwrap() + 1;
        bench.write("graph.toml", text);
        bench
            .run("run graph.toml tape.s8 -o out")
            .exits(2)
            .says(&format!("graph.toml:{line}:"))
            .says(marked)
            .says(advice);
    }
    bench.write("graph.toml", graph.replace("version = 1", ""));
    bench.run("run graph.toml tape.s8 -o out").exits(2).says("version = 1");
    bench.write(
        "graph.toml",
        "version = 1\nconnections = ['a -> b -> a']\n[blocks.a]\ntype = 'take'\n[blocks.b]\ntype = 'take'",
    );
    bench.run("run graph.toml").exits(2).says("loop");
    bench.write("graph.toml", graph);
    bench.run("run graph.toml tape.s8").exits(2).says("-o FILE");
}

#[test]
fn a_branch_that_ends_early_leaves_the_other_whole() {
    let (bench, data) = (Bench::new(), random_bytes(2, 3_000_000));
    bench.write("data", &data);
    let blocks = "[blocks]\nin.type = 'byte_source'\nfirst = { type = 'take', skip = 2, count = 5 }\nsome.type = 'byte_sink'";
    bench.write("alone.toml", format!("version = 1\nconnections = ['in -> first -> some']\n{blocks}"));
    assert_eq!(bench.run("run alone.toml data -o -").exits(0).stdout, data[2..7]);
    bench.write("both.toml", format!("version = 1\nconnections = ['in -> first -> some', 'in -> all']\n{blocks}\nall.type = 'byte_sink'"));
    bench.run("run both.toml data -o some -o all").exits(0);
    assert!(bench.read("some") == data[2..7] && bench.read("all") == data);
}

#[test]
fn data_that_no_code_has_checked_is_listed_as_unverified() {
    let (bench, data) = (Bench::new(), random_bytes(3, 4 * TRACK));
    let graph = "version = 1\nconnections = ['in -> bits -> sync -> nrzi -> bytes -> out']\n[blocks]\nin.type = 'byte_source'\n\
                 bits.type = 'pack_bits'\nnrzi.type = 'nrzi_decode'\nbytes.type = 'eight_nine_decode'\nout.type = 'data_sink'\n\
                 sync = { type = 'sync_search', period = 1494, pattern = '111100110 000000001 101000111 111110010' }";
    bench.write("raw.toml", graph);
    bench.record("id1", &data, "tape.bits", "");
    bench.run("run raw.toml tape.bits -o out").exits(3).says("unverified");
}
