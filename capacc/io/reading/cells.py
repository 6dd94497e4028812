"""One cell or header: its name and its number."""

import datetime
import numbers
import re
import unicodedata
from collections.abc import Collection
from decimal import Decimal
from functools import lru_cache
from typing import Any

BLANKS = {"", "-", "–", "—", "na", "n/a", "nan", "none", "null"}
NO_NUMBER = BLANKS | {"missing", "n/e"}  # Blank where a number is wanted, but could be a name.

_SPACERS = "[ \u00a0\u202f\u2009'’]"
# The pattern of a number under each decimal mark. The other mark or a spacer may group thousands.
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:[1-9]\d{{0,2}}(?:(?:[{other}]|{_SPACERS})\d{{3}})+|\d*)"
        rf"(?:[{mark}]\d*)?(?:[eE][+-]?\d{{1,3}})?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}


@lru_cache(maxsize=1 << 16)
def key(name: str) -> str:
    """Return what is left of a name when case, spacing and punctuation are set aside.

    >>> key(" Capacity (MW) ") == key("capacity_mw")
    True
    """
    return "".join(c for c in unicodedata.normalize("NFKC", name).casefold() if c.isalnum())


def match(name: str, known: Collection[str]) -> str:
    """Return the one known name that differs from this only in case and spacing, or else this."""
    alike = [] if name in known else [other for other in known if key(other) == key(name)]
    return alike[0] if len(alike) == 1 and key(name) else name


def text(cell: Any) -> str:
    """Return a cell as text. A whole number gets no decimal point."""
    if isinstance(cell, str):
        return cell if cell.isascii() else unicodedata.normalize("NFC", cell)
    return str(int(cell)) if float(cell).is_integer() else repr(float(cell))


def read_as(cell: str, mark: str) -> Decimal | None:
    """Return the number in a cell whose decimal mark is `mark`, or None if it is not one.

    >>> read_as("1.234,5", ","), read_as("5 %", "."), read_as("0,05", ".")
    (Decimal('1234.5'), Decimal('0.05'), None)
    """
    digits = cell.replace("−", "-").removesuffix("%").strip()
    if not _NUMBER[mark].fullmatch(digits) or not re.match(r"[^eE]*\d", digits):
        return None
    value = Decimal(re.sub(rf"[^\deE+\-{mark}]", "", digits).replace(mark, "."))
    return value / 100 if cell.endswith("%") else value


class Share(float):
    """A number that a spreadsheet shows in per cent: 0.05 for 5%, whatever its header says."""


def as_cell(value: Any) -> Any:
    """Turn a value from a workbook or a data frame into stripped text or a float."""
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool):
        return "" if value != value else float(value)
    if isinstance(value, datetime.timedelta):  # How a spreadsheet holds 24:00.
        minutes = round(value.total_seconds() / 60)
        return f"{minutes // 60}:{minutes % 60:02}"
    return "" if value is None else str(value)
