# %% [markdown]
# # An eye, and the error rate of a detector of your own
#
# Run it as `python examples/eye_and_ber.py [FOLDER]`, or cell by cell in an editor that knows `# %%`. It needs
# matplotlib, and writes `eye.png`, `ber.png` and `ber.svg`.

# %%
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from numpy.typing import NDArray

import tapeflow

folder = Path(sys.argv[1] if len(sys.argv) == 2 else ".")

# %% [markdown]
# ## Record and play
# A tap after the read channel has one equalized value for each bit. Ideally that is a[k] − a[k−2].

# %%
data = np.random.default_rng(1).bytes(100_000)
tape = tapeflow.record(data, "id1", settings={"noise.snr_db": 24})
played = tapeflow.play(tape, "id1", taps=["channel"])
assert played.is_verified and played.data.startswith(data)
cells = played.taps["channel"]

# %% [markdown]
# ## The eye
# PR4 has nothing above half the bit rate, so interpolation gives the signal between the cells.

# %%
STEPS = 16
signal = cells.values[~cells.erasures][20_000:22_048]
fine = np.fft.irfft(np.fft.rfft(signal), STEPS * len(signal)) * STEPS
traces = np.lib.stride_tricks.sliding_window_view(fine, 2 * STEPS + 1)[64 * STEPS : -64 * STEPS : STEPS]
figure, eye = plt.subplots(figsize=(5, 3.5), layout="constrained")
eye.plot(np.linspace(-1, 1, 2 * STEPS + 1), traces.T, color="#0072b2", alpha=0.05, linewidth=0.8)
eye.set(xlabel="Time (cells)", ylabel="Equalized signal", title="ID-1 at 24 dB", xlim=(-1, 1))
figure.savefig(folder / "eye.png", dpi=150)

# %% [markdown]
# ## A detector
# A bit adds to its own cell and is taken from the one two later, so this one weighs both. It decides the even and the
# odd cells apart, and holds its level where neither says enough.


# %%
@tapeflow.detector
def look_ahead(packet: tapeflow.Packet, weight: float = 0.5) -> NDArray[np.bool_]:
    now = packet.values
    later = np.append(now[2:], [0, 0])
    excess = later - np.clip(later, -0.5, 0.5)
    evidence = now - weight * excess
    bits = np.empty(len(now), np.bool_)
    for first in (0, 1):
        own = evidence[first::2]
        latest = np.maximum.accumulate(np.where(np.abs(own) > 0.5, np.arange(len(own)), 0))
        bits[first::2] = own[latest] > 0
    return bits


# %% [markdown]
# ## Compare it
# Each point ends at 200 errors.

# %%
results = tapeflow.compare(
    detectors=["threshold", look_ahead, "pr4", "npml"],
    sweep={"noise.snr_db": np.arange(10, 14.5, 1)},
    errors=200,
    bytes=600_000,
)
print(results)
(folder / "ber.svg").write_text(results.svg, encoding="utf-8")

figure, curve = plt.subplots(figsize=(5, 3.5), layout="constrained")
for name, marker in zip(results.detectors, "o*^d", strict=True):
    rates = results.column("ber", name)
    curve.semilogy(results.column("noise.snr_db", name), np.where(rates > 0, rates, np.nan), marker=marker, label=name)
curve.set(xlabel="SNR (dB)", ylabel="Bit error rate", title="ID-1 on the tape model")
curve.grid(alpha=0.3)
curve.legend()
figure.savefig(folder / "ber.png", dpi=150)
