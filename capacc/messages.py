"""What a run has to say beside its figures. A message is a value, which travels with its result.

Messages go to the innermost `collected` block of their own thread. Outside all of those is the edge
of the library, where each is raised as a CapaccWarning.
"""

import contextlib
import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from enum import StrEnum
from typing import Literal, Self

from capacc.errors import CapaccWarning

Weight = Literal["note", "warning"]
"""A warning could change a decision. A note could not."""


class Message(str):
    """A warning or a note. It is a string, so that it prints and goes into JSON as its text.

    `subject` names the resources, season, case or file that it is about, unless it is about all.
    """

    kind: str
    subject: str
    weight: Weight

    def __new__(
        cls, text: str, kind: str = "", subject: str = "", weight: Weight = "warning"
    ) -> Self:
        message = super().__new__(cls, text)
        message.kind = kind
        message.subject = subject
        message.weight = weight
        return message


def _raise_as_warning(message: Message) -> None:
    """Raise a Python warning that points at the user's line: the first outside this package."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "capacc":
        frame = frame.f_back
        level += 1
    warnings.warn(CapaccWarning(message), stacklevel=level)


_listener: ContextVar[Callable[[Message], None]] = ContextVar("listener", default=_raise_as_warning)


def send(message: Message) -> None:
    """Hand a message to the innermost listener of this thread."""
    _listener.get()(message)


class Kind(StrEnum):
    """What a message is about. Each kind sends its own, as in `INPUT.warn(text)`."""

    INPUT = "input"  # How the user's files and options were taken, and what was assumed.
    ESTIMATE = "estimate"  # How far the samples can be trusted.
    METHOD = "method"  # What a figure means, or why there is none.
    MACHINE = "machine"  # Files that are written, and time and room that are taken.

    def warn(self, text: str, *subjects: object) -> None:
        send(Message(text, self, ", ".join(map(str, subjects))))

    def note(self, text: str, *subjects: object) -> None:
        send(Message(text, self, ", ".join(map(str, subjects)), "note"))


INPUT, ESTIMATE, METHOD, MACHINE = Kind


def by_weight(messages: Iterable[Message]) -> dict[str, list[Message]]:
    """Sort messages into "warnings" and "notes", which are their keys in JSON."""
    found: dict[str, list[Message]] = {"warnings": [], "notes": []}
    for message in messages:
        found[f"{message.weight}s"].append(message)
    return found


@contextlib.contextmanager
def _listening(listener: Callable[[Message], None]) -> Iterator[None]:
    """Send the messages of a block to this listener."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def quotes(phrase: str, text: str) -> bool:
    """Return whether the phrase is in the text, whatever their case and spacing."""
    return " ".join(phrase.casefold().split()) in " ".join(text.casefold().split())


@contextlib.contextmanager
def accepting(phrases: Sequence[str]) -> Iterator[None]:
    """Hold back the messages about the input that contain any of these phrases.

    Messages of other kinds cannot be accepted, and always pass.
    """
    outer = _listener.get()

    def listen(message: Message) -> None:
        if message.kind != INPUT or not any(quotes(phrase, message) for phrase in phrases):
            outer(message)

    with _listening(listen):
        yield


@contextlib.contextmanager
def collected(*, pass_on: bool = False) -> Iterator[list[Message]]:
    """Gather the messages of a block, each once. They go no further, unless with `pass_on`.

    >>> with collected() as messages:
    ...     INPUT.warn("No repair time.", "G1")
    >>> messages, messages[0].subject
    (['No repair time.'], 'G1')
    """
    found: list[Message] = []
    outer = _listener.get()

    def listen(message: Message) -> None:
        if message not in found:
            found.append(message)
        if pass_on:
            outer(message)

    with _listening(listen):
        yield found
