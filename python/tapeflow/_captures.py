"""Captures that are arrays."""

import json
import os
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ._errors import UsageError
from ._streams import Stream

DATATYPES = {"u1": "ru8", "i1": "ri8", "u2": "ru16_le", "i2": "ri16_le", "f4": "rf32_le", "f8": "rf64_le"}
DATATYPES |= {"c8": "cf32_le", "c16": "cf64_le"}

# No format has more, so an array with more columns has its channels as rows.
MOST_CHANNELS = 64


@dataclass(frozen=True, eq=False)
class Recording:
    """A head signal. It can be played as it is, and `numpy.asarray` gives its samples.

    Attributes:
        samples: With a column for each channel if there are several. It is empty if they went to a file.
        rate: Samples a second.
        taps: For each block that was tapped, what it gave.
    """

    samples: NDArray[Any]
    rate: float | None = None
    taps: dict[str, Stream] = field(default_factory=dict)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.samples, dtype) if copy else np.asarray(self.samples, dtype)


Path: TypeAlias = str | os.PathLike[str]
Capture: TypeAlias = Path | NDArray[Any] | Recording | Stream
"""A file in any container that the command reads, or samples, with a column for each channel."""


def as_sigmf(capture: NDArray[Any] | Recording | Stream) -> tuple[bytes, NDArray[np.uint8]]:
    """The metadata and the bytes of samples, which are not copied if they need not be."""
    samples = np.asarray(capture)
    if samples.ndim not in (1, 2) or samples.dtype.kind not in "buifc":
        raise UsageError(f"a capture is a path or an array of numbers, not {samples.ndim}-dimensional {samples.dtype}")
    channels = 1 if samples.ndim == 1 else samples.shape[1]
    if not 0 < channels <= MOST_CHANNELS:
        raise UsageError(f"the array has {channels} columns, and each is a channel. Transpose it")
    code = samples.dtype.str[1:]
    # Wide integers seldom fill their range, and that of floats follows the signal.
    code = code if code in DATATYPES else "c16" if samples.dtype.kind == "c" else "f4"
    about: dict[str, Any] = {"core:datatype": DATATYPES[code], "core:version": "1.2.0", "core:num_channels": channels}
    if isinstance(capture, Recording | Stream) and capture.rate is not None:
        about["core:sample_rate"] = float(capture.rate)
    stored = np.ascontiguousarray(samples, f"<{code}").reshape(-1).view(np.uint8)
    return json.dumps({"global": about}).encode(), stored
