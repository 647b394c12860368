import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import tapeflow


def three_levels(packet, level=0.5):
    bits = np.empty(len(packet), bool)
    for first in (0, 1):
        cells = packet.values[first::2]
        bits[first::2] = cells[np.maximum.accumulate(np.where(abs(cells) > level, np.arange(len(cells)), 0))] > 0
    return bits


def test_a_function_is_compared_with_the_built_in_detectors():
    detectors = ["threshold", three_levels, (three_levels, {"level": 0.3}), ("viterbi", {"target": [1, 1, -1, -1]})]
    results = tapeflow.compare(detectors=detectors, ideal=True, sweep={"noise.snr_db": np.array([10, 11])}, errors=100)
    built_in, own, worse, epr4 = (results.column("errors", name) for name in results.detectors)
    assert np.array_equal(built_in, own) and np.all(worse > 2 * own) and np.all(epr4 < own)
    assert results.rows[0]["theory"] > 0 and results.rows[1]["theory"] is None
    assert "three_levels, level 0.3" in results.svg and "bit error rate" in str(results) and os.listdir() == []


def test_a_capture_and_a_format_of_ones_own_are_compared_on(tape, data, examples):
    on_capture = tapeflow.compare(tape, detectors=["threshold", "pr4"])
    assert on_capture.rows[0]["ber"] > 5 * on_capture.rows[1]["ber"]
    play, record = (tapeflow.Graph.load(examples / name) for name in ("qic.toml", "qic-record.toml"))
    own = tapeflow.compare(None, play, record_graph=record, detectors="pr4", sweep={"noise.snr_db": 12}, bytes=50_000)
    assert own.detectors == ["pr4"] and own.rows[0]["errors"] > 0


def test_bursts_that_are_left_out_of_a_rate_are_warned_of():
    def bursty(packet):
        bits = tapeflow.apply("pr4", packet.values).values.copy()
        ruined = np.arange(len(bits)) % 50_000 < 5000
        bits[ruined] = np.random.default_rng(1).integers(0, 2, ruined.sum())
        return bits

    with pytest.warns(tapeflow.TapeflowWarning, match="`bursty` at 14 is too low"):
        tapeflow.compare(detectors=[bursty, "pr4"], sweep={"noise.snr_db": 14})


def test_the_detectors_go_into_a_graph_that_was_edited():
    @tapeflow.block(takes="cells", gives="cells")
    def coarse(packet):
        return np.round(packet.values)

    edited = tapeflow.Graph.of("id1")
    edited.insert_after("channel", "coarse", coarse)
    stock, own = (
        tapeflow.compare(None, format, detectors="pr4", sweep={"noise.snr_db": 13}).rows[0] for format in ("id1", edited)
    )
    assert own["ber"] > 2 * stock["ber"] > 0


def run(*command, status=0):
    ran = subprocess.run(command, capture_output=True, text=True, timeout=300, check=False)
    assert ran.returncode == status, ran.stderr
    return ran


def test_the_notebook_draws_its_plots(examples):
    pytest.importorskip("matplotlib")
    assert "look_ahead" in run(sys.executable, examples / "eye_and_ber.py").stdout
    assert sorted(os.listdir()) == ["ber.png", "ber.svg", "eye.png"]


def test_the_real_wang_tape_gives_its_block(examples, captures):
    ran = run(sys.executable, examples / "wang2200.py", captures / "real/wang2200.wav", "block", status=3)
    assert Path("block").read_bytes() == (captures / "real/wang2200.expected").read_bytes()
    assert "unverified" in ran.stderr and "uncorrectable" not in ran.stderr


@pytest.mark.skipif("GNURADIO_PYTHON" not in os.environ, reason="GNURADIO_PYTHON must name a Python with GNU Radio")
def test_gnu_radio_feeds_the_command(examples, data):
    tapeflow.record(data, "id1", output="tape.s8")
    run(os.environ["GNURADIO_PYTHON"], examples / "gnuradio_feed.py", "tape.s8", "copy")
    assert Path("copy").read_bytes() == data
