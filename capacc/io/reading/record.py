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
    is_replaced: bool = False  # If system.toml takes its table from elsewhere: only a note.
    is_used: bool = False

    def advice(self) -> str:
        """Return the hint, or else the known name that this may be a misspelling of."""
        near = suggest(self.name, self.known)
        return self.hint or (near if near.startswith("Did you mean") else "")


class Record:
    """The entries of everything that the user gave for one system."""

    def __init__(self) -> None:
        self._entries: dict[tuple[str, str, str], Entry] = {}

    def enter(self, place: str, kind: str, name: str, **more: Any) -> Entry:
        """Return the entry of something given. It has only one, so a file may serve two tables."""
        return self._entries.setdefault((place, kind, name), Entry(place, kind, name, **more))

    def unused(self, is_settled: Callable[[Entry], bool]) -> Iterator[tuple[str, Entry]]:
        """Yield sentences that name all that is not ticked off, each with one of its entries.

        Like entries of one place share a sentence, and so do places of which the same is said.
        """
        alike = defaultdict(list)
        for entry in self._entries.values():
            if not entry.is_used and is_settled(entry):
                alike[entry.place, entry.kind, entry.advice(), entry.is_minor].append(entry)

        by_sentence = defaultdict(list)
        for (_, kind, advice, is_minor), entries in alike.items():
            listed = in_full(f"{entry.name!r}{entry.detail}" for entry in entries)
            subject = f"{kind}s {listed} are" if len(entries) > 1 else f"{kind} {listed} is"
            sentence = f"{subject} not used. {advice}".strip()
            by_sentence[sentence, is_minor].append(entries[0])

        for (sentence, _), entries in by_sentence.items():
            places = in_full(entry.place for entry in entries if entry.place)
            yield f"{places}: the {sentence}" if places else f"The {sentence}", entries[0]


class Ticked:
    """Reading options, each ticked off as it is looked up. So look one up only where it acts."""

    def __init__(self, entries: Mapping[str, Entry] | None = None, **values: Any) -> None:
        self.entries = entries or {}
        self._values = Reading(**values)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in self.entries:
            self.entries[name].is_used = True
        return getattr(self._values, name)

    def with_defaults(self, **defaults: Any) -> "Ticked":
        """Return the same options, with these values for those that were not given."""
        given = {name: value for name, value in vars(self._values).items() if value is not None}
        return Ticked(self.entries, **defaults | given)
