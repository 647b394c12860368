"""Graphs that are loaded, changed and built."""

import copy
import itertools
import os
import tomllib
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import tomli_w

from . import _native
from ._blocks import Block
from ._captures import Path
from ._errors import UsageError, usage

VERSION = 1


def _plain(value: Any) -> Any:
    """The value as a graph file can hold it."""
    if isinstance(value, Block):
        return value.name
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items() if item is not None}
    return [_plain(item) for item in value] if isinstance(value, list | tuple | range) else value


def _block_of(end: str) -> str:
    return end.partition(".")[0]


@dataclass
class Graph:
    """Blocks and their connections, as a graph file has them. It is checked when it is run.

    Attributes:
        blocks: For each name, the block's `type` and its parameters. `graph[name]` is the same dictionary.
        connections: Each an output and the input that it feeds, as `block` or `block.port`.
        format: What the report calls the format.
    """

    blocks: dict[str, dict[str, Any]] = field(default_factory=dict)
    connections: list[tuple[str, str]] = field(default_factory=list)
    format: str | None = None

    @classmethod
    def of(cls, format: str, *, record: bool = False) -> "Graph":
        """The graph that plays a built-in format, or the one that records it."""
        _, text, _, error = _native.Session().run(["graph", *["--record"] * record, "--", format])
        if error is not None:
            raise UsageError(error)
        return cls.parse(text)

    @classmethod
    def load(cls, path: Path) -> "Graph":
        """Reads a graph file."""
        with open(path, "rb") as file:
            return cls._read(os.fspath(path), file.read())

    @classmethod
    def parse(cls, text: str) -> "Graph":
        """Reads the text of one."""
        return cls._read("the graph", text.encode())

    @classmethod
    def _read(cls, name: str, content: bytes) -> "Graph":
        with usage():
            table = tomllib.loads(_native.graph_text(name, content))
        graph = cls(table["blocks"], [], table.get("format"))
        for chain in table.get("connections", []):
            graph.connect(*(end.strip() for end in chain.replace("→", "->").split("->")))
        return graph

    def _expect(self, name: str) -> None:
        if name not in self.blocks:
            raise UsageError(f"the graph has no block `{name}`. It has {', '.join(self.blocks) or 'none'}")

    def __getitem__(self, name: str) -> dict[str, Any]:
        self._expect(name)
        return self.blocks[name]

    def copy(self) -> "Graph":
        """One that can be changed without changing this."""
        kept = {id(block["type"]): block["type"] for block in self.blocks.values()}
        return copy.deepcopy(self, kept)

    def add(self, name: str, type: str | Block | None = None, /, **params: Any) -> str:
        """Adds a block, whose type is its name unless another is given, and returns that name."""
        if name in self.blocks:
            raise UsageError(f"the graph has a block `{name}` already")
        self.blocks[name] = {"type": type or name, **params}
        return name

    def connect(self, *chain: str) -> None:
        """Connects each block to the next. Within a chain, `block.port` names an output."""
        for index, (source, sink) in enumerate(itertools.pairwise(chain), start=2):
            self.connections.append((source, sink if index == len(chain) else _block_of(sink)))

    def replace(self, name: str, type: str | Block, /, **params: Any) -> None:
        """Puts another block in the place of one."""
        self[name].clear()
        self[name].update(type=type, **params)

    def insert_after(self, before: str, name: str, type: str | Block | None = None, /, **params: Any) -> None:
        """Adds a block between the first output of another and all that it feeds."""
        self._expect(before)
        self.add(name, type, **params)
        outputs = (before, f"{before}.output")
        self.connections = [(name if source in outputs else source, sink) for source, sink in self.connections]
        self.connect(before, name)

    def remove(self, name: str) -> None:
        """Takes a block out, and connects what fed it to what it fed."""
        self._expect(name)
        del self.blocks[name]
        feeders = [source for source, sink in self.connections if _block_of(sink) == name][:1]
        kept = [(source, sink) for source, sink in self.connections if _block_of(sink) != name]
        self.connections = [
            (new, sink) for source, sink in kept for new in (feeders if _block_of(source) == name else [source])
        ]

    def to_toml(self) -> str:
        """The graph as a file. A Python block is there by its name, so only a run that is given it can play that."""
        connections = [f"{source} -> {sink}" for source, sink in self.connections]
        table = {"version": VERSION, "format": self.format, "connections": connections, "blocks": self.blocks}
        try:
            return tomli_w.dumps(_plain(table))
        except TypeError as error:
            raise UsageError(f"a graph cannot hold this parameter: {error}") from None
