"""Playing, recording, probing, and running one block."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path as FilePath
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._blocks import Block, Output, output_of
from ._captures import Capture, Path, Recording
from ._errors import NoRecording, UsageError, usage
from ._graph import Graph
from ._session import Detector, Session, Settings
from ._streams import Stream, stream_of

# The types of port that an array alone can be made into.
MADE_OF_ARRAYS = ("samples", "floats", "bytes", "cells", "bits", "words", "waves")


@dataclass(frozen=True, eq=False)
class Playback:
    """What a capture gave.

    Attributes:
        data: The output as the command writes it: bytes, a SIMH tape image, or Y4M video. It is empty if it went to a
            file. Every byte outside `damaged` is right.
        report: The JSON report, as dictionaries and lists.
        taps: For each block that was tapped, what it gave.
        has_losses: Whether anything is damaged or left unread, where the command exits with 3.
        messages: The summary and the warnings that the command would print.
    """

    data: bytes = field(repr=False)
    report: dict[str, Any] = field(repr=False)
    taps: dict[str, Stream] = field(repr=False)
    has_losses: bool
    messages: list[str]

    @property
    def is_verified(self) -> bool:
        """Whether checks have proved the data, and no signal is left unread."""
        return not self.has_losses and self.report["summary"]["verified_tracks"] > 0

    @property
    def damaged(self) -> list[slice]:
        """The spans of `data` that cannot be trusted."""
        return [slice(span["offset"], span["offset"] + span["length"]) for span in self.report["damaged"]]


@dataclass(frozen=True, eq=False)
class Probe:
    """What a capture holds.

    Attributes:
        format: The built-in format that plays it, if any does.
        text: What the command prints.
        report: The analysis of the signal, as dictionaries and lists.
        graph: One that reads a signal of no known format, as far as the analysis goes.
    """

    format: str | None
    text: str
    report: dict[str, Any] = field(repr=False)
    graph: Graph | None = field(repr=False)


def play(
    capture: Capture | Sequence[Capture] | None,
    format: str | Graph | None = None,
    *,
    output: Path | None = None,
    rate: float | str | None = None,
    detector: Detector | None = None,
    effort: str | None = None,
    settings: Settings | None = None,
    taps: str | Iterable[str] = (),
    report: Path | None = None,
    blocks: Iterable[Block] = (),
    **options: Any,
) -> Playback:
    """Recovers the data from a capture of the head signal, as `tapeflow play` and `tapeflow run` do.

    Args:
        capture: A file or an array. A list of them is several passes over one tape, or the inputs of a graph.
        format: The name of a built-in format, or a graph. Without it, it is found from the signal.
        output: A file for the data, which is otherwise held in memory.
        rate: Samples a second.
        detector: The name of a built-in one, or a function from a `Packet` of cells to bits.
        effort: "fast", "normal" or "max". Only at "fast" does no other detector help out.
        settings: Parameters of blocks, like {"channel.target": "epr4"}.
        taps: The blocks whose output is wanted too, like ["channel", "detector"].
        report: A file for the report as well.
        blocks: Python blocks that a graph or a setting calls by name.
        options: Any other flag of the command, like start="1.5s", channel=1, html="page.html" or force=True.

    Raises:
        NoRecording: Nothing could be read.
        UsageError: An argument is wrong.
        TapeflowError: The run failed in another way.

    Losses are no exception. They give a `LossWarning`, and are listed in the result.
    """
    session = Session(blocks)
    is_several = isinstance(capture, list | tuple) and not any(isinstance(item, int | float) for item in capture[:1])
    captures: Any = [] if capture is None else capture if is_several else [capture]
    operands = [session.capture(each) for each in captures]
    is_graph = isinstance(format, Graph)
    if isinstance(format, Graph):
        operands.insert(0, session.graph(format))
    if output is None and (not isinstance(format, Graph) or session.lacks_output(format)):
        output = session.native.path("played")
    session.add(format=None if is_graph else format, output=output, report=report or session.native.path("report"))
    session.add(rate=rate, detector=None if detector is None else session.detector(detector), effort=effort, **options)
    session.set(settings)
    session.tap(taps)
    try:
        session.run("run" if is_graph else "play", *operands)
    except NoRecording as failure:
        failure.report = json.loads(session.take_text("report") or "null")
        failure.taps = session.taps()
        raise
    text = FilePath(report).read_text(encoding="utf-8") if report else session.take_text("report")
    data = bytes(session.native.take("played") or session.native.take("played.sigmf-data") or b"")
    return Playback(data, json.loads(text or "{}"), session.taps(), session.has_losses, session.said)


def record(
    data: Path | bytes | bytearray | NDArray[np.uint8],
    format: str | Graph,
    *,
    output: Path | None = None,
    tape: str | None = None,
    seed: int | None = None,
    rate: float | str | None = None,
    settings: Settings | None = None,
    taps: str | Iterable[str] = (),
    blocks: Iterable[Block] = (),
    **options: Any,
) -> Recording:
    """Records data, and gives what a head would read from the tape, as `tapeflow record` does.

    Args:
        data: Bytes, or a file. For a video format it is a `.tbc`, or "bars".
        format: The name of a built-in format, or a graph that records.
        output: A file for the samples, which are otherwise held in memory as int16.
        tape: "write" for the write signal, "clean" or "worn".
        seed: Picks the tape model's noise and dropouts.
        rate: Samples a second.
        settings: Parameters of blocks, like {"noise.snr_db": 14}.
        taps: The blocks whose output is wanted too. The magnetization is that of "nrzi" or "precoder".
        blocks: Python blocks that a graph or a setting calls by name.
        options: Any other flag of the command, like sample_type="s8" or heads=2.
    """
    session = Session(blocks)
    operands = [session.data(data)]
    if isinstance(format, Graph):
        operands.insert(0, session.graph(format))
    else:
        session.add(format=format)
    if output is None:
        options.setdefault("sample_type", "s16")
    session.add(output=output or session.native.path("tape.sigmf-data"), tape=tape, seed=seed, rate=rate, **options)
    session.set(settings)
    session.tap(taps)
    session.run("run" if isinstance(format, Graph) else "record", *operands)
    tape_stream = stream_of("tape", session.native.take)
    if tape_stream is None:
        return Recording(np.empty(0, np.int16), None, session.taps())
    return Recording(tape_stream.values, tape_stream.rate, session.taps())


def probe(capture: Capture, *, rate: float | str | None = None, **options: Any) -> Probe:
    """Says what a capture holds and how good it is, as `tapeflow probe` does. An unknown signal is no exception.

    Args:
        capture: A file or an array.
        rate: Samples a second.
        options: Any other flag of the command, like channel=1 or html="page.html".
    """
    session = Session()
    session.add(rate=rate, report=session.native.path("report"), graph=session.native.path("graph"), **options)
    try:
        session.run("probe", session.capture(capture))
    except NoRecording:
        if not session.printed:
            raise
    report = json.loads(session.take_text("report") or "{}")
    graph = session.take_text("graph")
    return Probe(report.get("format"), session.printed, report, Graph.parse(graph) if graph else None)


def apply(
    block: str | Block,
    values: ArrayLike | Stream | Output,
    /,
    **params: Any,
) -> Stream:
    """Runs one block alone on an array, as one packet.

    Args:
        block: The name of a built-in type, or a Python block.
        values: What its input carries. A `Stream` or an `Output` brings its frames and soft values along, and a
            `Recording` its rate.
        params: The block's parameters.
    """
    session = Session()
    if isinstance(block, Block):
        takes = block.takes or ""
    else:
        with usage():
            takes = session.native.signature(block).partition("→")[0].strip()
    if takes not in MADE_OF_ARRAYS:
        raise UsageError(f"the block takes {takes or 'nothing'}, which an array cannot stand for. Run it in a `Graph`")
    graph = Graph()
    operands = []
    if takes == "samples":
        graph.add("array", "capture_source", channels=int(np.prod(np.shape(np.asarray(values))[1:])))
        operands.append(session.capture(values if isinstance(values, Recording | Stream) else np.asarray(values)))
    else:
        whole = output_of(values) if isinstance(values, Stream) else values
        if np.ndim(whole.values if isinstance(whole, Output) else whole) > 1:
            raise UsageError(f"the block takes {takes}, so the array must have one dimension")
        graph.add("array", Block(lambda: [whole], None, takes, "array"))
    name = graph.add(block.name if isinstance(block, Block) else block, block, **params)
    graph.connect("array", name, graph.add("result", "tap", path=session.native.path("result")))
    session.run("run", session.graph(graph), *operands)
    result = stream_of("result", session.native.take)
    assert result is not None, "a run that ends has closed its taps"
    return result


def describe(block: str | None = None) -> str:
    """What a built-in block type takes and gives, and its parameters. Without a name, it lists them all."""
    return Session().run("blocks", *([] if block is None else [block]))
