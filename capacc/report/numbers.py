"""Figures and their errors as people read them, the same in the terminal and on the page."""

import math
from collections.abc import Callable
from functools import partial

from capacc.results.records import Record

NEGLIGIBLE = 1e-9
"""An error below this share of its figure is the rounding of sums, and is not shown."""

MOST_PLACES = 12
"""More decimal places than this would show only rounding."""

IN_MILLIONS_FROM = 1e7
"""Sums of money from this size up are shown in millions, which keeps their columns narrow."""

NO_ERROR = 1e-10
"""An error this small is the rounding of sums too, even beside a figure of about 0."""


def figure(value: float | None, digits: int = 4) -> str:
    """Word a number to so many significant digits.

    >>> figure(394.5123), figure(12345.6), figure(0.000123456), figure(None)
    ('394.5', '12,346', '0.0001235', 'unknown')
    """
    if value is None:
        return "unknown"
    places = digits - 1 - math.floor(math.log10(abs(value))) if value else 0
    return f"{value:,.{min(max(places, 0), MOST_PLACES)}f}"


def with_error(value: float | None, stderr: float | None) -> str:
    """Word a figure and its error, both to the second digit of the error.

    >>> with_error(394.5123, 1.02), with_error(0.0, None), with_error(2.5, 0.0)
    ('394.5 ± 1.0', 'none seen', '2.500')
    """
    if value is None:
        return "unknown"
    if not stderr or stderr < max(abs(value) * NEGLIGIBLE, NO_ERROR):
        is_rounding = bool(stderr) and abs(value) < 10 * NO_ERROR
        return "none seen" if not value and stderr is None else figure(0 if is_rounding else value)
    if abs(value) + stderr < 1e-4:
        return f"{value:.1e} ± {stderr:.0e}"
    places = min(max(1 - math.floor(math.log10(stderr)), 0), MOST_PLACES)
    return f"{value:,.{places}f} ± {stderr:,.{places}f}"


def per_cent(key: str, row: Record) -> str:
    """Word a share in per cent, with any error. A small error is rounded up, never to nothing.

    >>> per_cent("share", {"share": 0.1234, "share_stderr": 0.0056})
    '12.34% ± 0.56%'
    """
    if row[key] is None:
        return "unknown"
    share = f"{row[key]:z.2%}"
    stderr = row.get(f"{key}_stderr")
    return f"{share} ± {max(stderr, 1e-4):.2%}" if stderr else share


def interval(estimate: Record) -> str:
    """Word the 95% interval of a metric."""
    if estimate["low"] is None or estimate["high"] is None:
        return "too few shortfalls"
    return f"{figure(estimate['low'])} to {figure(estimate['high'])}"


def factor(row: Record | None, key: str = "factor") -> str:
    """Word a factor to four places, with its error if that is known."""
    if row is None or key not in row:
        return "n/a"
    if row[key] is None:
        return "no factor"
    value = f"{row[key]:z.4f}"
    stderr = row.get("stderr" if key == "factor" else f"{key}_stderr")
    if stderr is None:
        return value
    if stderr:  # A small error is rounded up, never to nothing.
        stderr = max(stderr, 1e-4)
    return f"{value} ± {stderr:.4f}"


_three_digits = partial(figure, digits=3)


def weather(row: Record | None, number: Callable[[float], str] = _three_digits) -> tuple[str, str]:
    """Word the weather error of a metric or a factor, and its range as one year is left out."""
    if row is None or "weather_stderr" not in row:
        return "n/a", "n/a"
    if row["weather_stderr"] is None:
        return "unknown", "rests on one year"
    low = number(row["weather_low"])
    high = number(row["weather_high"])
    error = row["weather_stderr"] if row["weather_stderr"] > NO_ERROR else 0
    return f"± {number(error)}", f"{low} to {high}"


def weather_error(row: Record, key: str) -> str:
    """Word the weather error of one of a row's figures, or with no key, of its main one.

    It is blank if there are too few weather years for an error.

    >>> weather_error({"peak_mw_weather_stderr": 412.3}, "peak_mw"), weather_error({}, "")
    ('± 412', '')
    """
    name = f"{key}_weather_stderr" if key else "weather_stderr"
    if name not in row:
        return ""
    if row[name] is None:
        return "unknown"
    error = row[name] if row[name] > NO_ERROR else 0
    return f"± {error:.2%}" if key.endswith("margin") else f"± {_three_digits(error)}"


def weather_note(row: Record, key: str, form: str = "Weather error {}") -> str:
    """Put a figure's weather error into a phrase, or return nothing if it has none."""
    error = weather_error(row, key)
    return form.format(error) if error else ""


def factor_weather(row: Record | None) -> tuple[str, str]:
    """Word the weather error of a factor and its range, to three places."""
    return weather(row, "{:z.3f}".format)
