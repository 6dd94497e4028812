"""The errors and the warning that users are meant to see."""

import contextlib
import difflib
import math
import numbers
import re
from collections.abc import Iterable, Iterator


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
    """Ctrl-C or SIGTERM. It unwinds like an error, so that jobs are cancelled on the way out."""


class CapaccWarning(UserWarning):
    """The run goes on, but its input or its result deserves a look.

    Its argument is the text, which also has a `kind`, a `subject` and a `weight`. There its lists
    are whole.
    """

    def __str__(self) -> str:
        return shortened(super().__str__())


@contextlib.contextmanager
def placed(file: object) -> Iterator[None]:
    """Say in which file each problem is, if there is a file."""
    try:
        yield
    except InputError as error:
        if file is None:
            raise
        raise InputError(*(f"{file}: {problem}" for problem in error.problems)) from None


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that names the nearest known word, or else lists them.

    >>> suggest("mtr_h", ["mttr_h", "name"])
    "Did you mean 'mttr_h'?"
    """
    by_fold = {name.casefold(): name for name in known if isinstance(name, str)}
    if near := difflib.get_close_matches(word.casefold(), by_fold, n=1):
        return f"Did you mean {by_fold[near[0]]!r}?"
    return f"Known: {abridge(by_fold.values(), 200)}." if by_fold else "There are none."


def abridge(names: Iterable[str], most: int = 8) -> str:
    """For an error, which goes into no file.

    >>> abridge("abcd", most=2)
    'a, b and 2 more'
    """
    names = list(names)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def in_full(names: Iterable[str]) -> str:
    """For a warning or a note. Files keep the whole list, and a screen shows it `shortened`."""
    return ", ".join(names)


_LONG_LIST = re.compile(r"(?:, (?:(?!, |[.:] ).){1,80}(?=, )){11,}")


def shortened(text: str) -> str:
    """Without the middle of each long list. The last pieces may be the rest of the sentence.

    >>> shortened(f"No rate for {in_full('abcdefghijklmnop')}, so none fails.")
    'No rate for a, b, c, d, e, [9 more], o, p, so none fails.'
    """

    def cut(found: re.Match) -> str:
        pieces = found[0].split(", ")
        return ", ".join([*pieces[:5], f"[{len(pieces) - 7:,} more]", *pieces[-2:]])

    return _LONG_LIST.sub(cut, text)


def percent(share: float) -> str:
    """
    >>> percent(0.0123), percent(0.456), percent(1)
    ('1.2%', '46%', '100%')
    """
    return f"{share:.1%}" if share < 0.1 else f"{share:.0%}"


def duration(seconds: float) -> str:
    """
    >>> duration(0.2), duration(200), duration(20_000)
    ('1 s', '3 min', '5 h 33 min')
    """
    hours, minutes = divmod(math.ceil(seconds) // 60, 60)
    if seconds < 120:
        return f"{math.ceil(seconds)} s"
    return f"{hours} h {minutes} min" if hours else f"{minutes} min"


def expect(value: object, kind: type, source: str) -> None:
    """`source` is the function that makes one."""
    if not isinstance(value, kind):
        raise InputError(
            f"Expected a {kind.__name__}, not {value!r:.100}. Get one from capacc.{source}(...)."
        )


def whole_number(what: str, value: object, low: int, high: int) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        raise InputError(f"{what} must be a whole number from {low} to {high:,}, not {value!r}.")
    return int(value)


def choose(what: str, word: str, known: Iterable[str]) -> str:
    """`word` if it is a known choice, and an input error if not."""
    known = list(known)
    if word not in known:
        raise InputError(f"Unknown {what} {word!r}. {suggest(str(word), known)}")
    return word
