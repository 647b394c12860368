import warnings

import numpy as np
import pytest

import tapeflow
from tapeflow import Graph, Output, apply, block, detector


def pr4_cells(count, deviation):
    rng = np.random.default_rng(1)
    bits = rng.integers(0, 2, count)
    return bits, np.convolve(bits, [1, 0, -1])[:count] + deviation * rng.standard_normal(count)


def with_block(format, before, new, record=False):
    graph = Graph.of(format, record=record)
    graph.insert_after(before, "mine", new)
    return graph


def test_one_block_runs_alone():
    bits, cells = pr4_cells(50_000, 0.2)
    hard, soft = apply("threshold", cells), apply("soft", cells, states=8)
    assert 0 < np.sum(soft.values != bits) < np.sum(hard.values != bits) / 3 and hard.llrs is None
    assert np.median(soft.reliabilities[soft.values != bits]) < np.median(soft.reliabilities) / 4
    transitions = apply("nrzi_decode", soft)
    assert np.array_equal(transitions.values[1:], soft.values[1:] ^ soft.values[:-1])
    assert np.all(transitions.reliabilities <= soft.reliabilities + 1e-6)
    assert list(apply("scale", [1, 2], gain=3).values) == [3, 6]
    assert list(apply("to_floats", np.array([16384, -8192], np.int16)).values) == [0.5, -0.25]


def test_a_code_alone_corrects_errors_and_erasures():
    word = apply("rs_encode", np.arange(24), length=32, checks=8).values.copy()
    word[[0, 1, 2, 9]] ^= 0x55
    decoded = apply("rs_decode", Output(word, erasures=np.arange(32) < 3), length=32, checks=8)
    assert list(decoded.values[:24]) == list(range(24)) and decoded.verified.all()


def test_a_target_goes_with_its_cells():
    bits = np.random.default_rng(1).integers(0, 2, 5000)
    cells = np.convolve(bits, [1, 1, -1, -1])[:5000]
    assert np.array_equal(apply("viterbi", Output(cells, target="epr4")).values[8:-8], bits[8:-8])


def test_a_soft_detector_in_python_gives_the_codes_its_reliabilities(tape, data):
    @detector
    def borrowed(packet, scale=1.0):
        return Output.soft(scale * apply("soft", packet.values).llrs)

    played = tapeflow.play(tape, "id1", detector=borrowed, settings={"detector.scale": 0.5}, taps="eight_nine")
    assert played.data == data and played.is_verified
    assert 1 < np.nanmedian(played.taps["eight_nine"].reliabilities) <= 16


PORTS = [
    ("id1", "capture", "samples"),
    ("id1", "acquire", "stretches"),
    ("id1", "channel", "cells"),
    ("id1", "sync", "bits"),
    ("id1", "eight_nine", "words"),
    ("id1", "order", "words"),
    ("gcr6250", "bursts", "bursts"),
    ("gcr6250", "clocks", "cell rows"),
    ("gcr6250", "sequence", "bit rows"),
    ("gcr6250", "deframe", "storage blocks"),
    ("gcr6250", "order", "records"),
    ("nrzi800", "deframe", "characters"),
]


@pytest.mark.parametrize(("format", "before", "port"), PORTS)
def test_a_function_that_changes_nothing_stands_at_any_port(format, before, port, data):
    tape = tapeflow.record(data[:20_000], format)
    seen = []

    @block(port, port)
    def same(packet):
        seen.append(packet.values[packet.own])
        return packet.values

    played = tapeflow.play(tape, with_block(format, before, same), taps=before)
    assert played.is_verified and played.data == tapeflow.play(tape, format).data
    assert np.array_equal(np.concatenate([values.ravel() for values in seen]), played.taps[before].values.ravel())


def test_functions_change_signals_and_fields():
    tape = tapeflow.record("bars", "vhs")
    graph = Graph.of("vhs")
    time_base = next(name for name, it in graph.blocks.items() if it["type"] == "time_base")
    graph.insert_after(
        graph.connections[0][1], "louder", block("signals", "signals", name="louder")(lambda p: 2 * p.values)
    )
    graph.insert_after(time_base, "grey", block("fields", "fields", name="grey")(lambda p: np.full(len(p), 0.5)))
    assert np.allclose(tapeflow.play(tape, graph, taps="grey").taps["grey"].values, 0.5, atol=1e-3)


def test_a_function_in_the_tape_model_harms_the_tape(data):
    @block("waves", "waves")
    def crease(packet):
        return np.where(abs(np.arange(len(packet)) - 400_000) < 3000, 0, packet.values)

    played = tapeflow.play(tapeflow.record(data, with_block("id1", "head", crease, record=True)))
    assert played.data == data and all(track["rows_lost"] > 0 for track in played.report["tracks"])


def test_a_byte_that_a_function_changes_is_verified_only_on_its_word(tape, data):
    @block("words", "words")
    def patch(packet, vouches=False):
        first = np.arange(len(packet)) == 0
        return Output(packet.values ^ first, verified=first & vouches)

    with pytest.warns(tapeflow.LossWarning):
        played = tapeflow.play(tape, with_block("id1", "order", patch))
    wrong = np.flatnonzero(np.frombuffer(played.data, np.uint8) != np.frombuffer(data, np.uint8))
    assert [span.start for span in played.damaged] == list(wrong) and len(wrong) == 4
    assert tapeflow.play(tape, with_block("id1", "order", patch), settings={"mine.vouches": True}).is_verified


def test_pieces_of_a_plain_stream_overlap_and_join_without_a_seam():
    @block("floats", "floats", piece=1000, overlap=2)
    def smooth(packet):
        return np.convolve(packet.values, [1, 2, 1], "same")

    @block("floats", "bits", piece=1000, overlap=7)
    def signs_of_thirds(packet):
        places = np.flatnonzero(np.rint(packet.capture_samples()) % 3 == 0)
        return Output(packet.values[places] > 0, positions=places)

    noise = np.random.default_rng(1).standard_normal(10_500).astype(np.float32)
    assert np.allclose(apply(smooth, noise).values, np.convolve(noise, [1, 2, 1], "same"), atol=1e-5)
    assert np.array_equal(apply(signs_of_thirds, noise).values, noise[::3] > 0)


def test_a_graph_is_built_of_a_source_a_class_and_a_sink():
    @block(None, "bytes")
    def count(pieces=3):
        yield from ([n] * 4 for n in range(pieces))

    @block("bytes", "bytes", piece=5)
    class Sum:
        def __init__(self, start=0):
            self.total = start

        def __call__(self, packet):
            sums = self.total + np.cumsum(packet.values)
            self.total = sums[-1]
            return sums

    got = []
    graph = Graph()
    graph.connect(graph.add("count", count), graph.add("sum", Sum, start=10))
    graph.connect("sum", graph.add("keep", block("bytes", None, name="keep")(lambda packet: got.extend(packet.values))))
    for _ in range(2):
        got.clear()
        assert not tapeflow.play(None, graph).is_verified
        assert got == [10, 10, 10, 10, 11, 12, 13, 14, 16, 18, 20, 22]


def test_a_graph_is_changed_and_written_out(tape, data):
    graph = Graph.of("id1")
    changed = graph.copy()
    changed.replace("detector", "npml", states=np.int64(8))
    changed["channel"]["bandwidth"] = 0.5
    changed.remove("retry")
    assert graph == Graph.of("id1") != changed == Graph.parse(changed.to_toml())
    played = tapeflow.play(tape, changed)
    assert played.data == data and "states = 8" in played.report["graph"] and "retry" not in played.report["graph"]
    changed.remove("eight_nine")
    with pytest.raises(tapeflow.UsageError, match="gives bits, but"):
        tapeflow.play(tape, changed)
    with pytest.raises(tapeflow.UsageError, match="version"):
        Graph.parse("[blocks.a]\ntype = 'pr4'")


def test_further_attempts_run_a_function_again(data):
    tape = tapeflow.record(data, "id1", settings={"noise.snr_db": 9.5, "head.pw50": 2})
    played = tapeflow.play(tape, with_block("id1", "channel", block("cells", "cells", name="same")(np.asarray)))
    assert played.data == data and all(track["attempts"] > 0 for track in played.report["tracks"])


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda packet: 1 / 0, "in the block `detector`: ZeroDivisionError"),
        (lambda packet: None, "returned None"),
        (lambda packet: packet.values, "which uint8 lacks"),
        (lambda packet: np.full(len(packet), 2), "neither 0 nor 1"),
        (lambda packet: packet.values[1:] > 0, "Packets overlap"),
        (lambda packet: "bits", "array of real numbers"),
        (lambda packet: Output.soft(packet.values * np.nan), "negative or NaN"),
        (lambda packet: Output(packet.values > 0, frames=[(5, 10**9)]), "the range 5 to"),
        (lambda packet: Output(packet.values > 0, erasures=[3, 4]), "shape"),
        (lambda packet: Output(packet.values > 0, positions=-np.arange(len(packet))), "never go back"),
    ],
)
def test_a_wrong_answer_fails_the_run(tape, function, words):
    with warnings.catch_warnings(action="ignore"), pytest.raises(tapeflow.TapeflowError, match=words) as failure:
        tapeflow.play(tape, "id1", detector=function)
    assert isinstance(failure.value, tapeflow.BlockError) == (failure.value.__cause__ is not None)


def test_names_and_ports_are_checked(tape):
    @block("floats", "floats")
    def scale(packet):
        return -packet.values

    assert scale.name == "own_scale" and list(apply(scale, [1.0]).values) == [-1]
    with pytest.raises(tapeflow.UsageError, match="built-in"):
        tapeflow.play(tape, detector=block("cells", "bits", name="pr4")(np.sign))
    with pytest.raises(tapeflow.UsageError, match="no port carries `cell`"):
        tapeflow.play(tape, detector=block("cell", "bits")(lambda packet: packet))
    with pytest.raises(tapeflow.UsageError, match="stretches"):
        apply("read_channel", [1, 2])


def test_a_block_cannot_drop_a_track_in_silence(tape):
    @block(takes="words", gives="words")
    def drop(packet):
        return packet.values[:0]

    with pytest.raises(tapeflow.TapeflowError, match="no bytes for a track"):
        tapeflow.play(tape, with_block("id1", "order", drop))


def test_bold_llrs_are_no_evidence_where_there_is_only_parity():
    @block(takes="bit rows", gives="bit rows")
    def bold(packet):
        bits = packet.values.copy()
        # Both halves of a bit, in two tracks, leave the parity as it was.
        middle = len(bits) // 2
        bits[middle : middle + 2, :2] ^= 1
        return Output(bits, reliabilities=np.full(bits.shape, 30.0))

    data = bytes(range(256)) * 2
    tape = tapeflow.record(data, "pe1600", settings={"frame.bursts": False})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        played = tapeflow.play(tape, with_block("pe1600", "sequence", bold))
    assert data in played.data or not played.is_verified


def test_erasures_that_a_port_cannot_carry_are_refused():
    @block(takes="floats", gives="floats")
    def erase(packet):
        return Output(packet.values, erasures=np.ones(len(packet), bool))

    with pytest.raises(tapeflow.TapeflowError, match="cannot carry"):
        apply(erase, np.zeros(10))


@pytest.mark.parametrize("stuck", [lambda bits: bits[:0], lambda bits: 0 * bits])
def test_a_detector_that_gets_stuck_leaves_the_signal_unread(examples, stuck):
    class Stuck:
        packets = 0

        def __call__(self, packet):
            self.packets += 1
            bits = apply("pr4", packet.values).values
            return bits if self.packets == 1 else stuck(bits)

    tape = tapeflow.record(np.random.default_rng(1).bytes(40_960), Graph.load(examples / "qic-record.toml"))
    with pytest.warns(tapeflow.LossWarning):
        played = tapeflow.play(tape, Graph.load(examples / "qic.toml"), detector=detector(Stuck), effort="fast")
    assert len(played.data) == 40_960 and played.damaged[-1].stop == 40_960
