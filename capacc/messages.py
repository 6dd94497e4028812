"""What a run has to say beside its figures. A message is a value, which travels with its result.

Messages go to the innermost `collected` block of their own thread. Outside all of those is the edge
of the library, where each is raised as a CapaccWarning.
"""

import contextlib
import inspect
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from enum import StrEnum
from typing import Literal, Self

from capacc.errors import CapaccWarning

Weight = Literal["note", "warning"]
"""A warning could change a decision. A note could not."""


class Message(str):
    """Its text, so that it prints and goes into JSON as that.

    `subject` names the resources, season, case or file that it is about, unless it is about all.
    """

    kind: str
    subject: str
    weight: Weight

    def __new__(
        cls, text: str, kind: str = "", subject: str = "", weight: Weight = "warning"
    ) -> Self:
        message = super().__new__(cls, text)
        message.kind, message.subject, message.weight = kind, subject, weight
        return message


def _raise_as_warning(message: Message) -> None:
    """From the user's own line, which is the first one outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "capacc":
        frame, level = frame.f_back, level + 1
    warnings.warn(CapaccWarning(message), stacklevel=level)


_listener: ContextVar[Callable[[Message], None]] = ContextVar("listener", default=_raise_as_warning)


def send(message: Message) -> None:
    _listener.get()(message)


class Kind(StrEnum):
    INPUT = "input"  # How the user's files and options were taken, and what was assumed.
    ESTIMATE = "estimate"  # How far the samples can be trusted.
    METHOD = "method"  # What a figure means, or why there is none.
    MACHINE = "machine"  # Files that are written, and time and room that are taken.

    def warn(self, text: str, *subjects: object) -> None:
        send(Message(text, self, ", ".join(map(str, subjects))))

    def note(self, text: str, *subjects: object) -> None:
        send(Message(text, self, ", ".join(map(str, subjects)), "note"))


INPUT, ESTIMATE, METHOD, MACHINE = Kind


@contextlib.contextmanager
def collected(*, pass_on: bool = False) -> Iterator[list[Message]]:
    """The messages of a block, each once. They go no further unless they are to `pass_on`.

    >>> with collected() as messages:
    ...     INPUT.warn("No repair time.", "G1")
    >>> messages, messages[0].subject
    (['No repair time.'], 'G1')
    """
    found, outer = list[Message](), _listener.get()

    def listen(message: Message) -> None:
        if message not in found:
            found.append(message)
        if pass_on:
            outer(message)

    token = _listener.set(listen)
    try:
        yield found
    finally:
        _listener.reset(token)
