"""Python functions as blocks."""

import inspect
import json
import re
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _native
from ._errors import UsageError
from ._streams import Packet, Stream, fields_of

NUMBERS: dict[str, type[np.generic]] = {"u8": np.uint8, "s16": np.int16, "f32": np.float32}
USUAL_PIECE = 1 << 20


@dataclass(frozen=True, eq=False)
class Output:
    """What a block returns when it has more to say than its values.

    Attributes:
        values: As the output's type has them.
        reliabilities: For each value, the magnitude of its LLR in nats.
        erasures: For each value, whether it could not be read.
        frames: The start and the end of each frame among bits, or of each word among bytes.
        positions: For each value, its place among the input's. They are needed where the two differ in number.
        verified: For each byte, whether a check has proved it, so that it is wrong with a chance of at most 2⁻²⁰.
            The report takes the block's word for that.
        target: What cells are equalized to, if that is not what came in.
    """

    values: ArrayLike
    _: KW_ONLY
    reliabilities: ArrayLike | None = None
    erasures: ArrayLike | None = None
    frames: ArrayLike | None = None
    positions: ArrayLike | None = None
    verified: ArrayLike | None = None
    target: str | ArrayLike | None = None

    @classmethod
    def soft(cls, llrs: ArrayLike) -> "Output":
        """Bits from their LLRs in nats, which are positive for a 1."""
        llrs = np.asarray(llrs)
        return cls(llrs > 0, reliabilities=np.abs(llrs))


def _stored(values: ArrayLike, numbers: type[np.generic]) -> NDArray[Any]:
    """Converts values without changing any, but for a rounding."""
    array = np.frombuffer(values, np.uint8) if isinstance(values, bytes | bytearray) else np.asarray(values)
    if array.ndim not in (1, 2) or array.dtype.kind not in "buif":
        raise TypeError(f"it must give an array of real numbers, not {array.ndim}-dimensional {array.dtype}")
    if numbers is not np.float32 and array.dtype != numbers and array.size > 0:
        if numbers is np.int16 and array.dtype.kind == "f":
            array = np.rint(array)
        with np.errstate(invalid="ignore"):
            if not np.array_equal(array.astype(numbers), array):
                raise ValueError(f"it gave values from {array.min()} to {array.max()}, which {numbers.__name__} lacks")
    return np.ascontiguousarray(array, numbers)


def is_built_in(name: str) -> bool:
    try:
        _native.Session().signature(name)
    except ValueError:
        return False
    return True


def _for_each(name: str, given: ArrayLike | None, values: NDArray[Any], dtype: type[np.generic]) -> NDArray[Any] | None:
    if given is None:
        return None
    array = np.asarray(given)
    if array.shape != values.shape:
        raise ValueError(f"its `{name}` has the shape {array.shape}, and its values have {values.shape}")
    if dtype is np.bool_ and array.dtype != np.bool_ and array.size > 0:
        raise TypeError(f"its `{name}` must be true or false for each value, not {array.dtype}")
    return np.ascontiguousarray(array, dtype).reshape(-1)


def _runs(mask: NDArray[np.bool_] | None) -> Any:
    return [] if mask is None else np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2).tolist()


def _frames(given: ArrayLike) -> Any:
    frames = np.asarray(given)
    if frames.size > 0 and (
        frames.ndim != 2 or frames.shape[1] != 2 or frames.dtype.kind not in "ui" or frames.min() < 0
    ):
        raise ValueError("its `frames` must be pairs of a start and an end, which are whole numbers from 0")
    return frames.reshape(-1, 2).tolist()


def _reply(result: Any, numbers: type[np.generic], packet: Packet | None) -> dict[str, Any]:
    output = result if isinstance(result, Output) else Output(result)
    values = _stored(output.values, numbers)
    given = values if packet is None else packet.values
    if values.ndim == 2 and values.size == given.size and values.shape != given.shape:
        raise ValueError(f"it gave the shape {values.shape} for {given.shape}")
    positions = None
    if output.positions is not None:
        tracks = 1 if given.ndim == 1 else given.shape[1]
        positions = np.repeat(np.asarray(output.positions, np.float64) * tracks, values[:1].size)
    target = output.target
    return {
        "values": values.reshape(-1).view(np.uint8),
        "reliabilities": _for_each("reliabilities", output.reliabilities, values, np.float32),
        "erasures": _runs(_for_each("erasures", output.erasures, values, np.bool_)),
        "frames": None if output.frames is None else _frames(output.frames),
        "verified": _runs(_for_each("verified", output.verified, values, np.bool_)),
        "positions": positions,
        "target": target if target is None or isinstance(target, str) else ",".join(map(str, np.ravel(target))),
    }


def output_of(stream: Stream) -> Output:
    """All that a block could have given to make this stream."""
    soft = stream.reliabilities
    return Output(
        stream.values,
        reliabilities=None if soft is None else np.nan_to_num(soft),
        erasures=stream.erasures if stream.erasures.any() and stream.target is None else None,
        frames=stream.frames if len(stream.frames) else None,
        verified=stream.verified,
        target=stream.target,
    )


class Block:
    """A block type that is a Python function or class. `block` and `detector` make one.

    Calling it calls the function.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        takes: str | None,
        gives: str | None,
        name: str | None = None,
        piece: int | None = USUAL_PIECE,
        overlap: int = 0,
    ) -> None:
        if takes is None and gives is None:
            raise UsageError("a block must take or give something")
        if (piece is not None and not 0 < piece < 1 << 40) or not 0 <= overlap < 1 << 32:
            raise UsageError("`piece` must be above zero, and `overlap` zero or more")
        own_name = getattr(function, "__name__", type(function).__name__)
        self.name = re.sub(r"[^\w-]+", "_", name or own_name).strip("_") or "block"
        # A script must go on working when a later release has a block with its function's name.
        if name is None and is_built_in(self.name):
            self.name = f"own_{self.name}"
        self.function = function
        self.takes = takes
        self.gives = gives
        self.piece = piece
        self.overlap = overlap
        self.__doc__ = function.__doc__

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.function(*arguments, **keywords)

    def __repr__(self) -> str:
        return f"<tapeflow.Block {self.name}: {self.takes} → {self.gives}>"

    def _params(self) -> Iterator[tuple[str, Any]]:
        for param in inspect.signature(self.function).parameters.values():
            default = param.default.tolist() if isinstance(param.default, np.generic) else param.default
            is_list = isinstance(default, list | tuple) and all(isinstance(item, int | float) for item in default)
            if param.name != "type" and (is_list or isinstance(default, int | float | str)):
                yield param.name, float(default) if param.annotation in (float, "float") else default

    def _caller(self, params: dict[str, Any]) -> Callable[[Packet | None], Any]:
        if self.takes is None:
            results = iter(self.function(**params))
            return lambda _: next(results, None)
        make = self.function
        if inspect.isclass(self.function):
            instance: Callable[[Packet | None], Any] = make(**params)
            return instance
        return lambda packet: self.function(packet, **params)

    def _description(self, numbers_of: Callable[[str], str], note: Callable[[BaseException], None]) -> dict[str, Any]:
        """What the extension module makes a block type of. An exception goes to `note` on its way there."""
        takes, gives = (NUMBERS[numbers_of(port or "bytes")] for port in (self.takes, self.gives))
        defaults = dict(self._params())

        def noting(action: Callable[..., Any]) -> Callable[..., Any]:
            def noted(*arguments: Any) -> Any:
                try:
                    return action(*arguments)
                except BaseException as error:
                    note(error)
                    raise

            return noted

        def make(text: str, rate: float | None) -> Callable[..., Any]:
            # What was not set stays the very object that the function has, and JSON has no infinity.
            given = json.loads(text).items()
            call = self._caller({name: value for name, value in given if value not in (None, _as_json(defaults[name]))})

            def on_packet(known: dict[str, Any]) -> dict[str, Any] | None:
                start, end = (index // known["tracks"] for index in known["own"])
                fields = fields_of(np.frombuffer(known["values"], takes), known, rate)
                packet = None if self.takes is None else Packet(**fields, own=slice(start, end))
                result = call(packet)
                if result is None and self.takes is not None and self.gives is not None:
                    raise TypeError("it returned None. Return an array, which may be empty")
                return None if result is None or self.gives is None else _reply(result, gives, packet)

            return noting(on_packet)

        ports = {"takes": self.takes, "gives": self.gives, "piece": self.piece, "overlap": self.overlap}
        return {"name": self.name, "params": list(defaults.items()), "make": noting(make), **ports}


def _as_json(default: Any) -> Any:
    return list(default) if isinstance(default, tuple) else default


def block(
    takes: str | None,
    gives: str | None,
    *,
    name: str | None = None,
    piece: int | None = USUAL_PIECE,
    overlap: int = 0,
) -> Callable[[Callable[..., Any]], Block]:
    """Makes a block type of a function from a `Packet` to an array or an `Output`.

    Its further arguments with a number, a flag, a text or a list as their default are its parameters. A class is made
    afresh with those for each run, and its instance is called for each packet, in order.

    Args:
        takes: The type of its input, such as "samples", "cells", "bits" or "words". With None it is a source: a
            generator of arrays.
        gives: The type of its output. With None it is a sink.
        name: What graphs call it. Without it, that is the function's name, after `own_` if a built-in block has it.
        piece: The values of a plain stream that it is given at a time. With None it is given all at once.
        overlap: Those that it is also given on each side.
    """
    return lambda function: Block(function, takes, gives, name, piece, overlap)


def detector(function: Callable[..., Any]) -> Block:
    """Makes a detector of a function: a block that gives a bit of the magnetization for each cell."""
    return Block(function, "cells", "bits")
