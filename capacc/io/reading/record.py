"""The record of all that was given. Readers tick off what they use, and the rest is named."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from capacc.errors import in_full, suggest
from capacc.options import Reading


@dataclass(eq=False)
class Entry:
    """A file, sheet, column, unit, attribute or option."""

    place: str
    kind: str
    name: str
    known: Collection[str] = ()  # What it may be a misspelling of.
    detail: str = ""  # Follows its name.
    hint: str = ""  # Follows the sentence.
    is_minor: bool = False  # If it was left out on purpose or can change no result: no warning.
    is_replaced: bool = False  # If system.toml takes its table from elsewhere: only a remark.
    is_used: bool = False

    def advice(self) -> str:
        near = suggest(self.name, self.known)
        return self.hint or (near if near.startswith("Did you mean") else "")


class Record:
    def __init__(self) -> None:
        self._entries: dict[tuple[str, str, str], Entry] = {}

    def enter(self, place: str, kind: str, name: str, **more: Any) -> Entry:
        """What is entered twice has one entry, so a file may serve two tables."""
        return self._entries.setdefault((place, kind, name), Entry(place, kind, name, **more))

    def unused(self, is_settled: Callable[[Entry], bool]) -> Iterator[tuple[str, Entry]]:
        """Sentences that name all that is not ticked off, each with one of its entries."""
        alike, places = defaultdict(list), defaultdict(list)
        for e in self._entries.values():
            if not e.is_used and is_settled(e):
                alike[e.place, e.kind, e.advice(), e.is_minor].append(e)
        for (_, kind, advice, is_minor), each in alike.items():
            listed = in_full(f"{e.name!r}{e.detail}" for e in each)
            what = f"{kind}s {listed} are" if len(each) > 1 else f"{kind} {listed} is"
            places[f"{what} not used. {advice}".strip(), is_minor].append(each[0])
        for (sentence, _), each in places.items():
            where = in_full(e.place for e in each if e.place)
            yield f"{where}: the {sentence}" if where else f"The {sentence}", each[0]


class Ticked:
    """Reading options, each ticked off as it is looked up. So look one up only where it acts."""

    def __init__(self, entries: Mapping[str, Entry] | None = None, **values: Any) -> None:
        self.entries, self._values = entries or {}, Reading(**values)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in self.entries:
            self.entries[name].is_used = True
        return getattr(self._values, name)

    def with_defaults(self, **defaults: Any) -> "Ticked":
        given = {name: value for name, value in vars(self._values).items() if value is not None}
        return Ticked(self.entries, **defaults | given)
