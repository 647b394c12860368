"""Playing an array from Python against the command on the same samples, taking turns within one run.

cargo build --release && pip install . && python benches/from_python.py target/release/tapeflow
"""

import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

import tapeflow

RUNS = 15
BYTES = 256 * 36_108


def main(command: str, folder: Path) -> None:
    warnings.simplefilter("ignore", tapeflow.TapeflowWarning)
    data = np.random.default_rng(1).bytes(BYTES)
    samples = tapeflow.record(data, "id1", sample_type="s8").samples
    samples.tofile(folder / "tape.s8")

    def by_command() -> bytes:
        line = [command, "play", "tape.s8", "-f", "id1", "-o", "data", "--report", "report", "--force", "-q"]
        subprocess.run(line, cwd=folder, check=True)
        return b""

    def from_array() -> bytes:
        return tapeflow.play(samples, "id1").data

    contenders: dict[str, Callable[[], bytes]] = {"command": by_command, "array": from_array}
    seconds: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(RUNS):
        for name, play in contenders.items():
            began = time.perf_counter()
            played = play()
            seconds[name].append(time.perf_counter() - began)
            assert (played or (folder / "data").read_bytes()) == data
    print(f"{'':10}{'ms':>6}{'range':>14}{'× command':>12}")
    for name, times in seconds.items():
        median = statistics.median(times)
        spread = f"{1e3 * min(times):.0f} to {1e3 * max(times):.0f}"
        print(f"{name:10}{1e3 * median:6.0f}{spread:>14}{median / statistics.median(seconds['command']):12.2f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(str(Path(sys.argv[1]).resolve()), Path(scratch))
