"""Streams and packets as arrays."""

import json
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

DATATYPES = {"ru8": "u1", "ri8": "i1", "ru16_le": "<u2", "ri16_le": "<i2", "rf32_le": "<f4"}


@dataclass(frozen=True, eq=False)
class Stream:
    """What a block gave, as a tap saw it. `numpy.asarray` gives its values.

    Attributes:
        values: Cells in units of the target, bits as 0 and 1, bytes or samples. Several tracks are its columns.
        reliabilities: For each value the magnitude of its LLR in nats, up to 31.9, or NaN where it has none.
            It is None after a hard detector.
        erasures: For each value, whether it had no signal, was no word of the code, or is known to be wrong.
        verified: For each value, whether checks have proved it.
        frames: A row with the start and the end of each frame or word.
        places: A row with an index and its sample of the capture, for some of the values.
        target: The taps of the partial response that cells are equalized to. If that is fitted, it is the first.
        rate: The sample rate of a signal, if it is known.
    """

    values: NDArray[Any]
    reliabilities: NDArray[np.float32] | None
    erasures: NDArray[np.bool_]
    verified: NDArray[np.bool_]
    frames: NDArray[np.int64]
    places: NDArray[np.float64]
    target: NDArray[np.float64] | None
    rate: float | None

    @property
    def llrs(self) -> NDArray[np.float32] | None:
        """The reliabilities of bits with their signs: the logarithm of the odds of a 1."""
        return None if self.reliabilities is None else np.where(self.values, self.reliabilities, -self.reliabilities)

    def capture_samples(self) -> NDArray[np.float64] | None:
        """For each value, the sample of the capture at which it lies, to within two cells."""
        if len(self.places) == 0:
            return None
        return np.asarray(np.interp(np.arange(len(self)), self.places[:, 0], self.places[:, 1]))

    def __len__(self) -> int:
        return len(self.values)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.values, dtype) if copy else np.asarray(self.values, dtype)


@dataclass(frozen=True, eq=False)
class Packet(Stream):
    """The part of a stream that a Python block is given at a time.

    Attributes:
        own: The values that no other packet answers for. The others overlap its neighbours.
    """

    own: slice


def mask_of(ranges: Iterable[Sequence[int]], size: int) -> NDArray[np.bool_]:
    mask = np.zeros(size, np.bool_)
    for start, end in ranges:
        mask[start:end] = True
    return mask


def fields_of(values: NDArray[Any], known: dict[str, Any], rate: float | None) -> dict[str, Any]:
    """The fields of a stream, from flat values and from ranges that count those."""
    tracks = known["tracks"]
    rows = len(values) // tracks

    def shaped(flat: NDArray[Any]) -> NDArray[Any]:
        return flat if tracks == 1 else flat[: rows * tracks].reshape(rows, tracks)

    soft = known["reliabilities"]
    return {
        "values": shaped(values),
        "reliabilities": None if soft is None else shaped(np.frombuffer(soft, np.float32)),
        "erasures": shaped(mask_of(known["erasures"], len(values))),
        "verified": shaped(mask_of(known["verified"], len(values))),
        "frames": np.array(known["frames"], np.int64).reshape(-1, 2) // tracks,
        "places": np.array(known["places"], np.float64).reshape(-1, 2) / [tracks, 1],
        "target": None if known["target"] is None else np.array(known["target"], np.float64),
        "rate": rate,
    }


def stream_of(name: str, read: Callable[[str], bytearray | None]) -> Stream | None:
    """Reads the files of a tap, if there are any. `name` has no extension."""
    text = read(f"{name}.sigmf-meta")
    data = read(f"{name}.sigmf-data")
    if not text or data is None:
        return None
    metadata = json.loads(text)
    about = metadata["global"]

    def labelled(label: str) -> list[dict[str, Any]]:
        return [note for note in metadata["annotations"] if note.get("core:label") == label]

    def ranges(label: str) -> list[tuple[int, int]]:
        return [(n["core:sample_start"], n["core:sample_start"] + n["core:sample_count"]) for n in labelled(label)]

    known = {
        "tracks": about.get("tapeflow:tracks", about.get("core:num_channels", 1)),
        "reliabilities": read(f"{name}.reliability.sigmf-data") if "tapeflow:reliability" in about else None,
        "erasures": ranges("erasure"),
        "verified": ranges("verified"),
        "frames": ranges("frame"),
        "places": [(note["core:sample_start"], note["tapeflow:capture_sample"]) for note in labelled("place")],
        "target": next((note["tapeflow:target"] for note in labelled("target")), None),
    }
    values = np.frombuffer(data, DATATYPES[about["core:datatype"]])
    return Stream(**fields_of(values, known, about.get("core:sample_rate")))


def read_tap(path: str | os.PathLike[str]) -> Stream:
    """Reads what `--tap` wrote, given its `.sigmf-meta`, its `.sigmf-data`, or their name without either."""
    name = os.fspath(path).removesuffix(".sigmf-meta").removesuffix(".sigmf-data")
    stream = stream_of(name, lambda file: bytearray(Path(file).read_bytes()))
    if stream is None:
        raise ValueError(f"{name}.sigmf-meta is empty")
    return stream
