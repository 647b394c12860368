"""Reads a Wang 2200 data cassette, with Python blocks among tapeflow's own.

    python examples/wang2200.py CAPTURE.wav OUTPUT

The tape has two tracks and no clock: a transition on the first is a 0, and one on the second a 1. A block is 256 bytes,
and is recorded twice with a short gap between. It has no check, so the report lists all of it as unverified, and as
uncorrectable where the two copies differ.
"""

import itertools
import sys

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import tapeflow

BLOCK_BITS = 256 * 8
BITS_A_SECOND = 1470

# A transition is at least this share of the steepest ones, and a gap lasts for so many bits.
LEAST_SLOPE = 0.25
GAP_BITS = 5


@tapeflow.block(takes="samples", gives="bits", piece=None)
def transitions(packet: tapeflow.Packet) -> tapeflow.Output:
    """The deck's amplifier gives the magnetization, so a transition is where either track is steepest."""
    bit = round((packet.rate or 44_100) / BITS_A_SECOND)
    slopes = np.abs(np.gradient(packet.values.astype(float), axis=0))
    slopes = sliding_window_view(np.pad(slopes, [(bit // 8, bit // 8), (0, 0)]), bit // 8 * 2 + 1, axis=0).mean(axis=2)
    steepest = slopes.max(axis=1)
    nearby = sliding_window_view(np.pad(steepest, bit // 3), bit // 3 * 2 + 1).max(axis=1)
    times = np.flatnonzero((steepest == nearby) & (steepest > LEAST_SLOPE * np.quantile(steepest, 0.99)))
    times = times[np.diff(times, prepend=-bit) > bit // 3]
    edges = [0, *(np.flatnonzero(np.diff(times) > GAP_BITS * bit) + 1), len(times)]
    # A record starts with a short burst on one track, which is no block.
    frames = [(start, end) for start, end in itertools.pairwise(edges) if end - start > BLOCK_BITS // 2]
    return tapeflow.Output(slopes[times].argmax(axis=1), frames=frames, positions=times)


@tapeflow.block(takes="words", gives="words")
def first_copies(packet: tapeflow.Packet) -> tapeflow.Output:
    """Gives each block once, and erases the bytes on which its copies differ."""
    size = BLOCK_BITS // 8
    copies = [packet.values[start:end] for start, end in packet.frames]
    if not copies or len(copies) % 2 == 1 or any(len(copy) != size for copy in copies):
        raise ValueError(f"the copies have {[len(copy) for copy in copies]} bytes, and must be pairs of {size}")
    first, second = np.concatenate(copies[0::2]), np.concatenate(copies[1::2])
    return tapeflow.Output(first, erasures=first != second, frames=np.arange(0, len(first), size)[:, None] + [0, size])


graph = tapeflow.Graph()
graph.connect(
    graph.add("capture", "capture_source", channels=2, audio=True),
    graph.add("transitions", transitions),
    graph.add("bytes", "bits_to_bytes"),
    graph.add("copies", first_copies),
    graph.add("output", "data_sink", unit="block"),
)

if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    played = tapeflow.play(sys.argv[1], graph, output=sys.argv[2])
    sys.exit(3 if played.has_losses else 0)
