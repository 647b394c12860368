import _thread
import doctest
import hashlib
import os
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import tapeflow


def test_an_array_plays_with_its_report_and_leaves_no_file(tape, data):
    played = tapeflow.play(tape)
    assert played.is_verified and played.data == data and played.damaged == []
    assert played.report["format"] == "id1" and played.report["captures"] == ["array"]
    assert played.report["sha256"] == hashlib.sha256(data).hexdigest() and played.report["sample_rate_hz"] == 40e6
    assert os.listdir() == []


@pytest.mark.parametrize(
    "convert",
    [
        lambda samples: (samples >> 8).astype(np.int8),
        lambda samples: ((samples >> 8) + 128).astype(np.uint8),
        lambda samples: samples.astype(">i2"),
        lambda samples: samples / 1e7,
        lambda samples: (samples >> 6).astype(np.int64),
        lambda samples: np.repeat(samples, 2)[::2],
        lambda samples: np.asfortranarray(np.stack([np.zeros_like(samples), samples], axis=1)),
    ],
)
def test_any_type_and_layout_of_array_plays(tape, data, convert):
    assert tapeflow.play(convert(tape.samples)).data == data


def test_files_are_read_and_written_and_never_replaced_unasked(data):
    Path("data").write_bytes(data)
    tapeflow.record(Path("data"), "id1", output="-tape.s8")
    played = tapeflow.play("-tape.s8", output=Path("copy"), report="copy.json", html="copy.html")
    assert played.is_verified and Path("copy").read_bytes() == data and played.report["output"] == "copy"
    with pytest.raises(tapeflow.UsageError, match="the file exists"):
        tapeflow.play("-tape.s8", output="copy")
    assert tapeflow.play("-tape.s8", start="@514").data == data[len(data) // 2 :]


@pytest.mark.parametrize("format", ["dcrsi", "vlds32", "gcr6250", "nrzi7"])
def test_formats_of_scans_channels_and_records_come_back(format):
    data = bytes(np.random.default_rng(2).integers(0, 64, 5000, np.uint8))
    played = tapeflow.play(tapeflow.record(data, format))
    assert played.is_verified and played.report["format"] == format and data in played.data


def test_video_comes_as_y4m():
    assert tapeflow.play(tapeflow.record("bars", "vhs"), "vhs").data.startswith(b"YUV4MPEG2")


def test_losses_warn_and_a_second_pass_fills_them(data):
    first, second = (tapeflow.record(data, "id1", settings={"dropouts.lost_tracks": [lost]}) for lost in (1, 2))
    with pytest.warns(tapeflow.LossWarning, match="36,108 bytes") as caught:
        played = tapeflow.play(first)
    assert caught[-1].filename == __file__
    assert played.has_losses and not played.is_verified and played.damaged == [slice(36_108, 72_216)]
    assert tapeflow.play([first, second]).data == data


def test_taps_keep_soft_values_frames_erasures_and_places(data):
    settings = {"noise.snr_db": 12, "dropouts.at": [[1, 100_000, 3000]]}
    tape = tapeflow.record(data, "id1", settings=settings)
    played = tapeflow.play(tape, "id1", detector="soft", taps=["channel", "sync", "eight_nine", "user"])
    cells, bits, rows, user = played.taps.values()
    assert len(cells) == len(bits) == len(bits.reliabilities) and list(cells.target) == [1, 0, -1]
    assert 0 < np.nanmin(bits.reliabilities) < 1 < np.median(bits.reliabilities) and (bits.llrs > 0).mean() < 0.6
    starts = bits.frames[:, 0]
    assert len(starts) == len(rows.frames) >= 4 * 254 and np.median(np.diff(starts)) == 1494
    sync = [int(bit) for bit in "111100110000000001101000111111110010"]
    assert np.mean([list(bits.values[start - 36 : start]) == sync for start in starts]) > 0.9
    track = played.report["tracks"][1]
    silent = cells.capture_samples()[cells.erasures] - track["sample"]
    assert np.count_nonzero(abs(silent - 2.5 * 101_500) < 2.5 * 1200) > 2000
    assert 200 < rows.erasures.sum() and not rows.verified.any() and len(rows.reliabilities) == len(rows)
    assert user.verified.all() and user.values.tobytes() == data and user.reliabilities is None


def test_a_tap_in_a_file_reads_the_same(tape):
    held = tapeflow.play(tape, "id1", detector="soft", taps="sync", tap="sync=bits").taps["sync"]
    stored = tapeflow.read_tap("bits.sigmf-meta")
    assert all(np.array_equal(getattr(held, name), getattr(stored, name)) for name in ("values", "llrs", "frames"))


def test_the_reference_library_accepts_a_tap(tape):
    sigmf = pytest.importorskip("sigmf")
    tapeflow.play(tape, "id1", detector="soft", tap=["sync=bits.sigmf", "inner=rows"])
    for name in ("bits.sigmf", "bits.reliability.sigmf", "rows.sigmf-meta"):
        recording = sigmf.fromfile(name)
        recording.validate()
        assert recording.sample_count > 100_000


def test_probe_names_a_format_or_gives_a_graph(tape, data, examples):
    assert tapeflow.probe(tape).format == "id1"
    unknown = tapeflow.record(data[:40_000], tapeflow.Graph.load(examples / "qic-record.toml"))
    found = tapeflow.probe(unknown)
    assert found.format is None and abs(found.report["samples_per_cell"] - 2.5) < 0.02
    assert data[512:1024] in tapeflow.play(unknown, found.graph).data


def test_failures_carry_the_commands_messages(tape):
    with pytest.raises(tapeflow.NoRecording, match="^array: no recording found") as failure:
        tapeflow.play(np.zeros(100_000, np.int8), "id1")
    assert failure.value.report["kind"] == "failure"
    with pytest.raises(tapeflow.TapeflowError, match="absent.s8: cannot open"):
        tapeflow.play("absent.s8")
    for arguments, words in [
        ({"format": "id2"}, "id1"),
        ({"detector": "pr5"}, "no detector `pr5`"),
        ({"settings": {"channel.bandwidth": 9}}, "`channel.bandwidth` is `9`"),
        ({"taps": ["chanel"]}, "no block `chanel`"),
        ({"efort": "max"}, "--efort"),
    ]:
        with pytest.raises(tapeflow.UsageError, match=re.escape(words)):
            tapeflow.play(tape, **arguments)
    for wrong in (np.zeros((2, 1000)), np.zeros((2, 2, 2)), np.array(["a"]), b"\0\1"):
        with pytest.raises(tapeflow.UsageError):
            tapeflow.play(wrong)
    with pytest.raises(tapeflow.UsageError, match="uint8"):
        tapeflow.record(np.arange(9), "id1")


def test_other_threads_run_meanwhile_and_play_too(tape, data):
    meeting = threading.Barrier(2, timeout=60)
    met = set()

    def play(number):
        @tapeflow.block("cells", "cells")
        def wait(packet):
            if number not in met:
                met.add(number)
                meeting.wait()
            return packet.values

        graph = tapeflow.Graph.of("id1")
        graph.insert_after("channel", "wait", wait)
        return tapeflow.play(tape, graph).data

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(play, range(2))) == [data, data]


def test_ctrl_c_ends_a_run_that_would_never_end():
    calls = []

    def three_levels(packet):
        calls.append(1)
        if len(calls) == 1:
            _thread.interrupt_main()
        return packet.values > 0

    with pytest.raises(KeyboardInterrupt):
        tapeflow.compare(detectors=[three_levels], ideal=True, bytes=10**12)
    for thread in threading.enumerate():
        if thread.name == "tapeflow":
            thread.join(60)
            assert not thread.is_alive()


def test_the_examples_in_the_docstring_and_the_manual_run(examples):
    assert doctest.testmod(tapeflow) == (0, 4)
    page = (examples.parent / "docs" / "python.md").read_text(encoding="utf-8")
    scope = {}
    for code in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(code, scope)  # noqa: S102
    assert scope["played"].is_verified
