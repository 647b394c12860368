"""A detector for tapeflow in Python: the Viterbi algorithm for PR4, with numpy.

    tapeflow play tape.s8 -o data.bin --allow-programs --detector program \\
        --set detector.command="python3 examples/numpy_detector.py"

Each packet comes on standard input as a 32-bit count and as many 32-bit floats, all little-endian.
The answer is one byte, 0 or 1, for each cell.
"""

import sys

import numpy as np
from numpy.typing import NDArray

PIECE = 256
OVERLAP = 32


def detect_dicode(cells: NDArray[np.float32]) -> NDArray[np.uint8]:
    """Decides a from cells that are ideally a[k] - a[k-1]. Overlapping pieces run side by side."""
    pieces = len(cells) // PIECE + 1
    padded = np.zeros(pieces * PIECE + 2 * OVERLAP, np.float32)
    padded[OVERLAP : OVERLAP + len(cells)] = cells
    steps = padded[np.arange(PIECE + 2 * OVERLAP)[:, None] + PIECE * np.arange(pieces)]

    # With two states, the difference of their metrics is all there is to keep. Where a cell moves it, paths merge.
    difference: NDArray[np.float32] = np.zeros(pieces, np.float32)
    moves = np.empty_like(steps)
    for step, values in enumerate(steps):
        clamped = np.clip(difference, values - 0.5, values + 0.5)
        moves[step], difference = clamped - difference, clamped

    levels = np.empty(steps.shape, np.uint8)
    level = difference > 0
    for step in reversed(range(len(steps))):
        levels[step] = level
        level = np.where(moves[step] == 0, level, moves[step] < 0)
    return levels[OVERLAP : OVERLAP + PIECE].T.reshape(-1)[: len(cells)]


def detect(cells: NDArray[np.float32]) -> NDArray[np.uint8]:
    """PR4 is a[k] - a[k-2], so the even and the odd cells are two separate channels."""
    bits = np.empty(len(cells), np.uint8)
    for first in (0, 1):
        bits[first::2] = detect_dicode(cells[first::2])
    return bits


def main() -> None:
    while heading := sys.stdin.buffer.read(4):
        count = int.from_bytes(heading, "little")
        cells = np.frombuffer(sys.stdin.buffer.read(4 * count), "<f4")
        sys.stdout.buffer.write(detect(cells).tobytes())
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    main()
