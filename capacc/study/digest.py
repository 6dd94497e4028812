"""Say each message of a study of many years once, and not again for every year."""

import re
from collections.abc import Iterator, Mapping, Sequence

from capacc.errors import in_full
from capacc.messages import INPUT, Message

_NAMES = re.compile(r"(?<= for )[^:.]+(?=: [a-z])")
"""The list of parts in a message like "No mttr_h for G1, G2: a day is assumed"."""

_FIGURE = re.compile(r"(?<= )[-\d.,]+%?(?= |$)")


def _with_all_names(message: Message, all_messages: Sequence[Message]) -> Message:
    """Make a message about the inputs name the parts of every year, as it holds in any year."""
    if message.kind != INPUT or not _NAMES.search(message):
        return message
    without_names = _NAMES.sub("", message)
    names: list[str] = []
    for other in all_messages:
        listed = _NAMES.search(other)
        if listed and _NAMES.sub("", other) == without_names:
            names += listed[0].split(", ")
    text = _NAMES.sub(lambda _: in_full(dict.fromkeys(names)), message)
    return Message(text, INPUT, message.subject, message.weight)


def digest(by_case: Mapping[str, Sequence[Message]]) -> Iterator[Message]:
    """Yield each message once, with the cases that it is about unless it is about them all.

    Of messages that differ only in their figures, the first stands for the others.
    """
    all_messages = [message for messages in by_case.values() for message in messages]
    alike: dict[str, dict[str, Message]] = {}
    for case, messages in by_case.items():
        for message in messages:
            whole = _with_all_names(message, all_messages)
            alike.setdefault(_FIGURE.sub("#", whole), {}).setdefault(case, whole)
    for said in alike.values():
        first = next(iter(said.values()))
        same = [case for case, message in said.items() if message == first]
        similar = [case for case in said if case not in same]
        text = first if len(same) == len(by_case) else f"In {in_full(same)}: {first}"
        if similar:
            text += f" Likewise in {in_full(similar)}."
        yield Message(text, first.kind, first.subject, first.weight)
