"""What went wrong and what was assumed while reading, and the lines that would settle a doubt."""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from capacc.errors import InputError
from capacc.io.reading.record import Entry, Record
from capacc.messages import INPUT, Message, send

MOST_ALIKE = 5


@dataclass
class Log:
    """What went wrong and what was assumed, across all the tables of a system."""

    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    record: Record = field(default_factory=Record)

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)

    def remark(self, message: str) -> None:
        """A note that is also said, as something was left out or taken in one of several ways."""
        self.warn(Message(message, INPUT, weight="note"))

    def warn(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)
            send(message if isinstance(message, Message) else Message(message, INPUT))

    def attempt(self, action: Callable[..., Any], *arguments: Any) -> Any:
        """The action's result, or None once its input error is recorded."""
        try:
            return action(*arguments)
        except InputError as error:
            self.problems += error.problems
            return None

    def name_unused(self, is_settled: Callable[[Entry], bool] = lambda _: True) -> None:
        """Once all is read. Or sooner, for what is settled, as it may explain an error."""
        for sentence, entry in self.record.unused(is_settled):
            say = self.note if entry.is_minor else self.remark if entry.is_replaced else self.warn
            say(sentence)

    def raise_any(self) -> None:
        if self.problems:
            raise InputError(*dict.fromkeys(self.problems))


def first_few(problems: list[str], most: int = MOST_ALIKE) -> list[str]:
    if len(problems) <= most:
        return problems
    last, more = problems[most - 1], f" The same goes for {len(problems) - most:,} more rows."
    last = (
        last.block.doubt(last.reason + more, *last.choices)
        if isinstance(last, Doubt)
        else last + more
    )
    return [*problems[: most - 1], last]


def toml_value(value: Any) -> str:
    """
    >>> toml_value({"load_mw": "Load (MW)", "Gas CT": [1, True]})
    '{ load_mw = "Load (MW)", "Gas CT" = [1, true] }'
    """
    if isinstance(value, Mapping):
        return "{ " + ", ".join(toml_lines(value)) + " }"
    return json.dumps(value, ensure_ascii=False)


def toml_lines(keys: Mapping[str, Any]) -> list[str]:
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
    position: int = 0  # Among the blocks of this name.
    workbook: str | None = None  # If the tables are its sheets, and no system.toml says so yet.

    def doubt(self, reason: str, *choices: Mapping[str, Any]) -> Doubt:
        first, *others = map(toml_lines, choices)
        lines = toml_lines({"workbook": self.workbook} if self.workbook else {})
        lines += [f"[{self.name}]"] * bool(self.name) + first
        lines += [f"# or: {line}" for other in others for line in other]
        made = Doubt("\n    ".join([f"{reason} In system.toml:", *lines]), INPUT)
        made.reason, made.block, made.choices = reason, self, choices
        return made
