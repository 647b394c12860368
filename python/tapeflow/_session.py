"""One run of the command, with its arrays as files in memory."""

import json
import os
import re
import threading
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from . import _native
from ._blocks import Block, detector, is_built_in
from ._captures import Capture, Path, as_sigmf
from ._errors import BlockError, LossWarning, NoRecording, TapeflowError, TapeflowWarning, UsageError, usage
from ._graph import Graph
from ._streams import Stream, stream_of

Detector: TypeAlias = str | Block | Callable[..., Any]
Settings: TypeAlias = Mapping[str, Any]

WRONG_USAGE = 2
LOSSES = 3

# The seconds that an interrupted run is given to end, and those between looks for a signal, which Windows needs.
PATIENCE = 5.0
POLL = 0.1


class Session:
    """Gathers the arguments of a command, runs it, and holds what it wrote."""

    def __init__(self, blocks: Iterable[Block] = ()) -> None:
        self.native = _native.Session()
        self.options: list[str] = []
        self.printed = ""
        self.said: list[str] = []
        self.has_losses = False
        self._blocks: dict[str, Block] = {}
        self._raised: list[BaseException] = []
        self._taps: list[str] = []
        self._arrays = 0
        for block in blocks:
            self.register(block)

    def register(self, block: Block) -> str:
        if self._blocks.setdefault(block.name, block) is not block:
            raise UsageError(f"two blocks are called `{block.name}`. Give one a `name`")
        return block.name

    def detector(self, given: Detector) -> str:
        if isinstance(given, str):
            return given
        known = (block for block in self._blocks.values() if block.function is given)
        return self.register(given if isinstance(given, Block) else next(known, None) or detector(given))

    def text(self, value: Any) -> str:
        """A value as the command line has it."""
        if isinstance(value, Block):
            return self.register(value)
        if isinstance(value, str | os.PathLike):
            return os.fspath(value)
        if isinstance(value, Mapping):
            return "{" + ", ".join(f"{json.dumps(key)} = {json.dumps(item)}" for key, item in value.items()) + "}"
        plain = np.asarray(value).tolist()
        return str(plain) if isinstance(plain, float) else json.dumps(plain)

    def add(self, **options: Any) -> None:
        """Adds each as the flag of its name. A list repeats it."""
        for name, given in options.items():
            flag = "--" + name.replace("_", "-")
            for value in given if isinstance(given, list) else [given]:
                if isinstance(value, bool | np.bool_):
                    self.options += [flag] * bool(value)
                elif value is not None:
                    self.options.append(f"{flag}={self.text(value)}")

    def set(self, settings: Settings | None) -> None:
        self.add(set=[f"{name}={self.text(value)}" for name, value in (settings or {}).items()])

    def tap(self, blocks: str | Iterable[str]) -> None:
        self._taps = [blocks] if isinstance(blocks, str) else list(blocks)
        self.add(tap=[f"{block}={self.native.path(f'tap{number}')}" for number, block in enumerate(self._taps)])

    def taps(self) -> dict[str, Stream]:
        streams = {block: stream_of(f"tap{number}", self.native.take) for number, block in enumerate(self._taps)}
        return {block: stream for block, stream in streams.items() if stream is not None}

    def capture(self, capture: Capture) -> str:
        if isinstance(capture, str | os.PathLike):
            return os.fspath(capture)
        metadata, samples = as_sigmf(capture)
        self._arrays += 1
        name = "array" if self._arrays == 1 else f"array{self._arrays}"
        self.native.lend(f"{name}.sigmf-data", samples)
        return self.native.lend(f"{name}.sigmf-meta", metadata)

    def data(self, data: Path | bytes | bytearray | NDArray[np.uint8]) -> str:
        if isinstance(data, str | os.PathLike):
            return os.fspath(data)
        if isinstance(data, np.ndarray) and data.dtype.kind in "ui" and data.itemsize == 1:
            data = data.tobytes()
        if not isinstance(data, bytes | bytearray | memoryview):
            raise UsageError("the data must be a path, bytes or an array of uint8. `tobytes()` gives an array's bytes")
        return self.native.lend("data", bytes(data))

    def graph(self, graph: Graph | Path, name: str = "graph") -> str:
        if not isinstance(graph, Graph):
            return os.fspath(graph)
        for block in graph.blocks.values():
            if isinstance(block.get("type"), Block):
                self.register(block["type"])
        return self.native.lend(name, graph.to_toml().encode())

    def lacks_output(self, graph: Graph) -> bool:
        """Whether a sink waits for a file."""
        kinds = (block.get("type") for block in graph.blocks.values() if block.get("path") is None)
        return any(isinstance(kind, str) and self.native.writes_file(kind) for kind in kinds)

    def _shown(self, text: str) -> str:
        """The text with the files in memory called by what they stand for."""
        folder = re.escape(self.native.path(""))
        return re.sub(folder, "", re.sub(folder + r"(array\d*)\.sigmf-\w+", r"\1", text))

    def take_text(self, name: str) -> str | None:
        content = self.native.take(name)
        return self._shown(content.decode()) if content else None

    def _install_blocks(self) -> None:
        for name, block in self._blocks.items():
            if is_built_in(name):
                raise UsageError(f"`{name}` is the name of a built-in block. Give yours another `name`")
            with usage():
                self.native.register(block._description(self.native.numbers_of, self._raised.append))

    def _run_aside(self, arguments: list[str]) -> tuple[int, str, list[str], str | None]:
        """Runs on another thread, since only Python's own code can take a signal."""
        outcome: list[Any] = []
        ended = threading.Event()

        def work() -> None:
            try:
                outcome.append(self.native.run(arguments))
            except BaseException as error:  # noqa: BLE001
                outcome.append(error)
            ended.set()

        try:
            threading.Thread(target=work, name="tapeflow", daemon=True).start()
            while not ended.wait(POLL):
                pass
        except BaseException:
            self.native.interrupt()
            ended.wait(PATIENCE)
            raise
        if isinstance(outcome[0], BaseException):
            raise outcome[0]
        status, printed, said, error = outcome[0]
        return status, printed, said, error

    def run(self, command: str, *operands: str) -> str:
        """Gives the command's standard output, and warns of what it warned of."""
        self._install_blocks()
        status, printed, said, error = self._run_aside([command, *self.options, "--", *operands])
        self.said = [self._shown(line) for line in said]
        self.has_losses = status == LOSSES
        self.printed = self._shown(printed)
        message = None if error is None else self._shown(error)
        if self._raised:
            raise BlockError(message or f"a block raised {self._raised[0]!r}") from self._raised[0]
        self._warn()
        if message is None:
            return self.printed
        if status == WRONG_USAGE:
            raise UsageError(message)
        raise NoRecording(message) if "no recording found" in message else TapeflowError(message)

    def _warn(self) -> None:
        # The level is that of the call of a public function.
        level = 4
        entries = re.split(r"\n(?! )", "\n".join(self.said))
        cautions = [entry.removeprefix("warning: ") for entry in entries if entry.startswith("warning: ")]
        guesses = [entry for entry in entries if entry.startswith("a guess: ")]
        for entry in guesses + ([] if self.has_losses else cautions):
            warnings.warn(entry, TapeflowWarning, stacklevel=level)
        if self.has_losses:
            warnings.warn("\n".join(cautions) or "the run had losses", LossWarning, stacklevel=level)
