"""The log of reading a system: what went wrong, and what was assumed.

A problem that a line of system.toml would settle is a `Doubt`, which shows the user that line.
Problems and messages are all typed as `str`. A `Message` is a `str` with a kind and a weight, and a
`Doubt` is a `Message`, so either may stand wherever text does.
"""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from capacc.errors import InputError
from capacc.io.reading.record import Entry, Record
from capacc.messages import INPUT, Message, send

MOST_ALIKE = 5  # Enough problems of one kind to show the pattern, without hiding the other kinds.


@dataclass
class Log:
    """What went wrong and what was assumed, across all the tables of a system.

    `keep`, `note` and `warn` all add a message to `notes`, which become the system's assumptions.
    `keep` is silent, while `note` and `warn` also say the message. No text is kept or said twice.
    """

    problems: list[str] = field(default_factory=list)  # Errors, for `raise_any` to raise together.
    notes: list[str] = field(default_factory=list)
    record: Record = field(default_factory=Record)  # All that the user gave, and what was used.
    unsaid: set[str] = field(default_factory=set)  # The notes that were only kept, so far.
    can_stop: bool = False  # Whether `ask` stops the reading.

    def keep(self, message: str) -> None:
        """Keep a message among the system's assumptions, without saying it."""
        if message not in self.notes:
            self.notes.append(message)
            self.unsaid.add(message)

    def note(self, message: str) -> None:
        """Keep a message, and say it as a note: something was left out, or had several readings."""
        self._say(Message(message, INPUT, weight="note"))

    def warn(self, message: str) -> None:
        """Keep a message, and say it as a warning."""
        self._say(message if isinstance(message, Message) else Message(message, INPUT))

    def ask(self, doubt: str) -> None:
        """Raise a doubt that an earlier release did not, and that could change the MW.

        It stops the reading of bare files. A system.toml or a program that an earlier release
        accepted must still work, so there it is a warning.
        """
        if self.can_stop:
            self.problems.append(doubt)
        else:
            self.warn(doubt)

    def _say(self, message: Message) -> None:
        """Keep a message, and send it to the user unless the same text was sent before."""
        self.keep(message)
        if message in self.unsaid:
            self.unsaid.remove(message)
            send(message)

    def attempt(self, action: Callable[..., Any], *arguments: Any) -> Any:
        """Return the action's result, or record its input error and return None."""
        try:
            return action(*arguments)
        except InputError as error:
            self.problems += error.problems
            return None

    def name_unused(self, is_settled: Callable[[Entry], bool] = lambda _: True) -> None:
        """Name each file, sheet, column, unit or option that was given but not used.

        `is_settled` picks the entries that no later reading could use. Once all is read, that is
        every entry. But an unused file is named as soon as the files are gathered, as a misspelt
        "laod.csv" explains the error that there is no load.
        """
        for sentence, entry in self.record.unused(is_settled):
            if entry.is_minor:  # Such as a column that the user's list of columns leaves out.
                self.keep(sentence)
            elif entry.is_replaced:  # Such as units.csv, if system.toml names another file.
                self.note(sentence)
            else:
                self.warn(sentence)

    def raise_any(self) -> None:
        """Raise one error with all the problems so far, if there are any."""
        if self.problems:
            raise InputError(*dict.fromkeys(self.problems))


def first_few(problems: list[str], most: int = MOST_ALIKE, total: int | None = None) -> list[str]:
    """Return the first few problems of one kind. The last of them counts the problems left out.

    Give the `total` count of problems if only the first `most` were put into words.

    >>> first_few(["Row 2 is blank.", "Row 3 is blank.", "Row 4 is blank."], most=1)
    ['Row 2 is blank. The same goes for 2 more rows.']
    """
    total = len(problems) if total is None else total
    if total <= most:
        return problems
    last = problems[most - 1]
    more = f" The same goes for {total - most:,} more rows."
    if isinstance(last, Doubt):
        last = Doubt(last.reason + more, last.block, last.choices)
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


class Block(NamedTuple):
    """The place in system.toml that says how a table is read, such as [load]."""

    name: str = ""  # Empty for the top level of the file.
    # Which of several blocks of this name it is, from 0. `capacc init` needs the position to write
    # each doubt under the right block: see `drafts.doubts_about`.
    position: int = 0
    # The file name of a workbook that is read with no system.toml. A new system.toml would have to
    # name the workbook, so the lines of a doubt then begin with `workbook = ...`.
    workbook: str | None = None

    def doubt(self, reason: str, *choices: Mapping[str, Any]) -> "Doubt":
        """Return a doubt that any one of the choices would settle, if written in this block."""
        return Doubt(reason, self, choices)


class Doubt(Message):
    """A problem, followed by the lines of system.toml that would settle it.

    Each of the `choices` holds keys and values for the `block`. Any one choice is enough.

    >>> choices = [{"date_order": "dmy"}, {"date_order": "mdy"}]
    >>> print(Doubt("01/02/2030 has two readings.", Block("load"), choices))
    01/02/2030 has two readings. In system.toml:
        [load]
        date_order = "dmy"
        # or: date_order = "mdy"
    """

    reason: str
    block: Block
    choices: Sequence[Mapping[str, Any]]

    def __new__(cls, reason: str, block: Block, choices: Sequence[Mapping[str, Any]]) -> Self:
        lines = [f"{reason} In system.toml:"]
        if block.workbook:
            lines += toml_lines({"workbook": block.workbook})
        if block.name:
            lines.append(f"[{block.name}]")
        lines += toml_lines(choices[0])
        for choice in choices[1:]:
            lines += [f"# or: {line}" for line in toml_lines(choice)]

        doubt = super().__new__(cls, "\n    ".join(lines), INPUT)
        doubt.reason = reason
        doubt.block = block
        doubt.choices = choices
        return doubt

    def __getnewargs__(self) -> tuple:
        """Return the arguments with which `pickle` and `copy` make the doubt again."""
        return self.reason, self.block, self.choices
