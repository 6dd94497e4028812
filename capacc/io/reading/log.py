"""What went wrong and what was assumed while reading, and the lines that would settle a doubt."""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from capacc.errors import InputError
from capacc.io.reading.record import Entry, Record
from capacc.messages import INPUT, Message, send

MOST_ALIKE = 5  # Enough problems of one kind to show the pattern, without hiding the other kinds.


@dataclass
class Log:
    """What went wrong and what was assumed, across all the tables of a system."""

    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    record: Record = field(default_factory=Record)

    def note(self, message: str) -> None:
        """Keep a message among the system's assumptions, without saying it."""
        if message not in self.notes:
            self.notes.append(message)

    def remark(self, message: str) -> None:
        """Keep a message, and say it as a note: something was left out, or had several readings."""
        self.warn(Message(message, INPUT, weight="note"))

    def warn(self, message: str) -> None:
        """Keep a message, and say it as a warning."""
        if message not in self.notes:
            self.notes.append(message)
            send(message if isinstance(message, Message) else Message(message, INPUT))

    def attempt(self, action: Callable[..., Any], *arguments: Any) -> Any:
        """Return the action's result, or record its input error and return None."""
        try:
            return action(*arguments)
        except InputError as error:
            self.problems += error.problems
            return None

    def name_unused(self, is_settled: Callable[[Entry], bool] = lambda _: True) -> None:
        """Say what was given but not used.

        This is called once all is read. It may be called sooner for the entries that are settled,
        as one of them may explain an error.
        """
        for sentence, entry in self.record.unused(is_settled):
            if entry.is_minor:
                self.note(sentence)
            elif entry.is_replaced:
                self.remark(sentence)
            else:
                self.warn(sentence)

    def raise_any(self) -> None:
        """Raise one error with all the problems so far, if there are any."""
        if self.problems:
            raise InputError(*dict.fromkeys(self.problems))


def first_few(problems: list[str], most: int = MOST_ALIKE) -> list[str]:
    """Return the first few problems of one kind. The last of them counts those that are cut."""
    if len(problems) <= most:
        return problems
    last = problems[most - 1]
    more = f" The same goes for {len(problems) - most:,} more rows."
    if isinstance(last, Doubt):
        last = last.block.doubt(last.reason + more, *last.choices)
    else:
        last += more
    return [*problems[: most - 1], last]


def toml_value(value: Any) -> str:
    """Write a value as TOML, on one line.

    >>> toml_value({"load_mw": "Load (MW)", "Gas CT": [1, True]})
    '{ load_mw = "Load (MW)", "Gas CT" = [1, true] }'
    """
    if isinstance(value, Mapping):
        return "{ " + ", ".join(toml_lines(value)) + " }"
    return json.dumps(value, ensure_ascii=False)


def toml_lines(keys: Mapping[str, Any]) -> list[str]:
    """Write one line of TOML for each key and its value."""
    return [
        f"{key if re.fullmatch(r'[A-Za-z0-9_-]+', key) else toml_value(key)} = {toml_value(value)}"
        for key, value in keys.items()
    ]


class Doubt(Message):
    """A problem that any one of the `choices` would settle, as keys of a table in system.toml."""

    reason: str
    block: "Block"
    choices: Sequence[Mapping[str, Any]]


class Block(NamedTuple):
    """The place in system.toml that says how a table is read. The top level has no name."""

    name: str = ""
    position: int = 0  # Its position among the blocks of this name.
    workbook: str | None = None  # If the tables are its sheets, and no system.toml says so yet.

    def doubt(self, reason: str, *choices: Mapping[str, Any]) -> Doubt:
        """Make a message of the reason, and of the lines of this block that would settle it."""
        first, *others = map(toml_lines, choices)
        lines = []
        if self.workbook:
            lines += toml_lines({"workbook": self.workbook})
        if self.name:
            lines.append(f"[{self.name}]")
        lines += first
        lines += [f"# or: {line}" for other in others for line in other]
        made = Doubt("\n    ".join([f"{reason} In system.toml:", *lines]), INPUT)
        made.reason = reason
        made.block = self
        made.choices = choices
        return made
