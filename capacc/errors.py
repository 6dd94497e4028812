"""The errors and the warning that users are meant to see."""

import contextlib
import difflib
import math
import numbers
import re
from collections.abc import Iterable, Iterator, Sequence


class CapaccError(Exception):
    """A run could not finish. The message gives the reason and the remedy."""


class InputError(CapaccError, ValueError):
    """The input is wrong or in doubt. `problems` holds one message for each fault."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return self.problems[0]
        return "\n- ".join([f"{len(self.problems)} problems:", *self.problems])


class Stopped(BaseException):
    """The run got Ctrl-C or SIGTERM.

    It unwinds like an error, so that jobs are cancelled on the way out.
    """


class CapaccWarning(UserWarning):
    """The run goes on, but its input or its result deserves a look.

    Its argument is the message, which has a `kind`, a `subject` and a `weight`. Long lists of names
    are whole in that argument, and shortened when the warning is printed.
    """

    def __str__(self) -> str:
        return shortened(super().__str__())


@contextlib.contextmanager
def placed(file: object) -> Iterator[None]:
    """Put the file's name before each input problem that the block raises, unless it is None."""
    try:
        yield
    except InputError as error:
        if file is None:
            raise
        raise InputError(*(f"{file}: {problem}" for problem in error.problems)) from None


def suggest(word: str, known: Iterable[str]) -> str:
    """Return a sentence that names the nearest known word, or else lists them all.

    >>> suggest("mtr_h", ["mttr_h", "name"])
    "Did you mean 'mttr_h'?"
    """
    by_fold = {name.casefold(): name for name in known if isinstance(name, str)}
    if near := difflib.get_close_matches(word.casefold(), by_fold, n=1):
        return f"Did you mean {by_fold[near[0]]!r}?"
    return f"Known: {abridge(by_fold.values(), 200)}." if by_fold else "There are none."


def abridge(names: Iterable[str], most: int = 8) -> str:
    """Join the first few names, and count the rest. This suits errors, which no file keeps.

    >>> abridge("abcd", most=2)
    'a, b and 2 more'
    """
    names = list(names)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def in_full(names: Iterable[str]) -> str:
    """Join all the names, for a warning or a note.

    Files keep the whole list, and a screen shows it `shortened`.
    """
    return ", ".join(names)


def each_of(names: Sequence[str]) -> str:
    """Join all the names, for a sentence whose verb is singular.

    >>> each_of(["Wind"]), each_of(["Wind", "Solar"])
    ('Wind', 'each of Wind, Solar')
    """
    return in_full(names) if len(names) == 1 else f"each of {in_full(names)}"


# Eleven or more short items between commas, with no end of a sentence among them.
_LONG_LIST = re.compile(r"(?:, (?:(?!, |[.:] ).){1,80}(?=, )){11,}")


def shortened(text: str) -> str:
    """Return the text with the middle of each long list replaced by a count.

    The last two pieces are kept, because they may be the rest of the sentence.

    >>> shortened(f"No rate for {in_full('abcdefghijklmnop')}, so none fails.")
    'No rate for a, b, c, d, e, [9 more], o, p, so none fails.'
    """

    def cut(found: re.Match) -> str:
        pieces = found[0].split(", ")
        return ", ".join([*pieces[:5], f"[{len(pieces) - 7:,} more]", *pieces[-2:]])

    return _LONG_LIST.sub(cut, text)


def percent(share: float) -> str:
    """Write a share in per cent, with one decimal if it is under 10%.

    >>> percent(0.0123), percent(0.456), percent(1)
    ('1.2%', '46%', '100%')
    """
    return f"{share:.1%}" if share < 0.1 else f"{share:.0%}"


def duration(seconds: float) -> str:
    """Write a length of time in seconds, minutes or hours, whichever is easiest to read.

    >>> duration(0.2), duration(200), duration(20_000)
    ('1 s', '3 min', '5 h 33 min')
    """
    hours, minutes = divmod(math.ceil(seconds) // 60, 60)
    if seconds < 120:
        return f"{math.ceil(seconds)} s"
    return f"{hours} h {minutes} min" if hours else f"{minutes} min"


def expect(value: object, kind: type, source: str) -> None:
    """Refuse a value of another type, and name `source` as the function that makes one."""
    if not isinstance(value, kind):
        raise InputError(
            f"Expected a {kind.__name__}, not {value!r:.100}. Get one from capacc.{source}(...)."
        )


def whole_number(what: str, value: object, low: int, high: int) -> int:
    """Return the value as an int, or refuse it unless it is a whole number within the limits."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        raise InputError(f"{what} must be a whole number from {low} to {high:,}, not {value!r}.")
    return int(value)


def choose(what: str, word: str, known: Iterable[str]) -> str:
    """Return the word if it is a known choice, and refuse it with a suggestion if not."""
    known = list(known)
    if word not in known:
        raise InputError(f"Unknown {what} {word!r}. {suggest(str(word), known)}")
    return word
