"""Detectors side by side."""

import csv
import io
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._blocks import Block
from ._captures import Capture, Path
from ._errors import UsageError
from ._graph import Graph
from ._session import Detector, Session, Settings

COUNTS = ("cells", "errors", "rows", "failed_rows", "tracks", "verified_tracks")


@dataclass(frozen=True, eq=False)
class Comparison:
    """What `compare` measured. It prints as the command's table, and a notebook shows its plot.

    Attributes:
        rows: For each detector at each point, the columns of the command's CSV. What was not measured is None.
        table: The same for people.
        svg: The plot.
    """

    rows: list[dict[str, Any]] = field(repr=False)
    table: str
    svg: str = field(repr=False)

    @property
    def detectors(self) -> list[str]:
        """The names of the contenders."""
        return list(dict.fromkeys(row["detector"] for row in self.rows))

    def column(self, name: str, detector: str) -> NDArray[np.float64]:
        """A column such as "ber" or "noise.snr_db" for one contender, with NaN for what was not measured."""
        if detector not in self.detectors:
            raise UsageError(f"`{detector}` was not compared, only {', '.join(self.detectors)}")
        return np.array([row[name] for row in self.rows if row["detector"] == detector], np.float64)

    def __str__(self) -> str:
        return self.table

    def _repr_svg_(self) -> str:
        return self.svg


def _typed(name: str, text: str) -> Any:
    if name == "detector":
        return text
    return None if text == "" else int(text) if name in COUNTS else float(text)


def compare(
    capture: Capture | None = None,
    format: str | Graph | None = None,
    *,
    detectors: Iterable[Detector | tuple[Detector, Settings]] = (),
    sweep: Mapping[str, ArrayLike] | None = None,
    errors: int | None = None,
    settings: Settings | None = None,
    record_graph: Graph | Path | None = None,
    graphs: Mapping[str, Graph] | None = None,
    blocks: Iterable[Block] = (),
    **options: Any,
) -> Comparison:
    """Measures detectors side by side, as `tapeflow compare` does.

    Args:
        capture: A file or an array. Without it, random data goes through the tape model.
        format: The name of a built-in format, or a graph of your own that plays. The detectors go into it.
        detectors: Built-in ones like "pr4" or "npml:states=64", functions, or pairs of either and its parameters.
            Without any, all the built-in ones are measured.
        sweep: One or two parameters with their values, like {"noise.snr_db": range(10, 15)}.
        errors: A point is left once a detector has made so many.
        settings: Parameters of blocks, like {"head.pw50": 2.2}.
        record_graph: A graph that records, in place of the format's.
        graphs: Whole graphs as further contenders, each with its name.
        blocks: Python blocks that a graph or a setting calls by name.
        options: Any other flag of the command, like ideal=True, lorentzian=True, bytes=10**6 or effort="max".
    """
    session = Session(blocks)
    for given in [detectors] if isinstance(detectors, str) or callable(detectors) else detectors:
        kind, params = given if isinstance(given, tuple) else (given, {})
        texts = (f"{name}={session.text(value).strip('[]').replace(' ', '')}" for name, value in params.items())
        session.add(detector=":".join([session.detector(kind), *texts]))
    for name, values in (sweep or {}).items():
        session.add(sweep=f"{name}={','.join(str(value) for value in np.ravel(values))}")
    if isinstance(format, Graph):
        session.add(play_graph=session.graph(format, "graph"))
    else:
        session.add(format=format)
    session.add(graph=[session.graph(graph, name) for name, graph in (graphs or {}).items()])
    session.add(record_graph=record_graph and session.graph(record_graph, "own format"))
    session.add(errors=errors, csv=session.native.path("table"), svg=session.native.path("plot"), **options)
    session.set(settings)
    table = session.run("compare", *([] if capture is None else [session.capture(capture)]))
    lines = csv.DictReader(io.StringIO(session.take_text("table")))
    rows = [{name: _typed(name, text) for name, text in line.items()} for line in lines]
    return Comparison(rows, table, session.take_text("plot") or "")
