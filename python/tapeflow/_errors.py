"""What can go wrong. Each has the message that the command would print."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ._streams import Stream


class TapeflowError(Exception):
    """A run failed, where the command exits with 1."""


class UsageError(TapeflowError, ValueError):
    """An argument or a graph is wrong, where the command exits with 2."""


class NoRecording(TapeflowError):
    """Nothing in the capture could be read.

    Attributes:
        report: The analysis of the signal, if there is one.
        taps: What the taps got before the run failed.
    """

    def __init__(self, message: str) -> None:
        super().__init__(message)
        self.report: dict[str, Any] | None = None
        self.taps: dict[str, Stream] = {}


class BlockError(TapeflowError):
    """A Python block raised an exception, which is its `__cause__`."""


class TapeflowWarning(UserWarning):
    """A warning of the command, or a guess that a result rests on."""


class LossWarning(TapeflowWarning):
    """The result is incomplete or has bytes that cannot be trusted, where the command exits with 3."""


@contextmanager
def usage() -> Iterator[None]:
    """Gives the extension module's complaints their class."""
    try:
        yield
    except ValueError as error:
        raise UsageError(str(error)) from None
