"""The electronics of a tape recorder, in software: from a head signal to verified data, and back.

>>> import tapeflow
>>> tape = tapeflow.record(b"flight 12", "id1", tape="worn")
>>> played = tapeflow.play(tape, taps=["channel"])
>>> played.is_verified, played.data[:9]
(True, b'flight 12')
"""

from ._blocks import Block, Output, block, detector
from ._captures import Capture, Recording
from ._commands import Playback, Probe, apply, describe, play, probe, record
from ._compare import Comparison, compare
from ._errors import BlockError, LossWarning, NoRecording, TapeflowError, TapeflowWarning, UsageError
from ._graph import Graph
from ._native import VERSION
from ._streams import Packet, Stream, read_tap

__version__ = VERSION

__all__ = [
    "Block",
    "BlockError",
    "Capture",
    "Comparison",
    "Graph",
    "LossWarning",
    "NoRecording",
    "Output",
    "Packet",
    "Playback",
    "Probe",
    "Recording",
    "Stream",
    "TapeflowError",
    "TapeflowWarning",
    "UsageError",
    "apply",
    "block",
    "compare",
    "describe",
    "detector",
    "play",
    "probe",
    "read_tap",
    "record",
]
