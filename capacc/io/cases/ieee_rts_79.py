"""The IEEE Reliability Test System of 1979: generation and load, over 52 weeks from a Monday."""

import numpy as np

from capacc.system import System, Unit

# Count, MW, MTTF and MTTR in hours, class.
_UNITS = [
    (5, 12, 2940, 60, "Oil steam"),
    (4, 20, 450, 50, "Oil CT"),
    (6, 50, 1980, 20, "Hydro"),
    (4, 76, 1960, 40, "Coal"),
    (3, 100, 1200, 50, "Oil steam"),
    (4, 155, 960, 40, "Coal"),
    (3, 197, 950, 50, "Oil steam"),
    (1, 350, 1150, 100, "Coal"),
    (2, 400, 1100, 150, "Nuclear"),
]
_PEAK_MW = 2850  # As published.

# Per cent of the year's, the week's and the day's peak. Days are a weekday, then a weekend day.
_WEEKS = """
86.2 90.0 87.8 83.4 88.0 84.1 83.2 80.6 74.0 73.7 71.5 72.7 70.4 75.0 72.1 80.0 75.4 83.7
87.0 88.0 85.6 81.1 90.0 88.7 89.6 86.1 75.5 81.6 80.1 88.0 72.2 77.6 80.0 72.9 72.6 70.5
78.0 69.5 72.4 72.4 74.3 74.4 80.0 88.1 88.5 90.9 94.0 89.0 94.2 97.0 100 95.2"""
_DAYS = "93 100 98 96 94 77 75"
_WINTER = """
67 63 60 59 59 60 74 86 95 96 96 95 95 95 93 94 99 100 100 96 91 83 73 63
78 72 68 66 64 65 66 70 80 88 90 91 90 88 87 87 91 100 99 97 94 92 87 81"""
_SUMMER = """
64 60 58 56 56 58 64 76 87 95 99 100 99 100 100 97 96 96 93 92 92 93 87 72
74 70 66 65 64 62 62 66 81 86 91 93 93 92 91 91 92 94 95 95 100 93 88 80"""
_MILD = """
63 62 60 58 59 65 72 85 95 99 100 99 93 92 90 88 90 92 96 98 96 90 80 70
75 73 69 66 65 65 68 74 83 89 92 94 91 90 90 86 85 88 92 100 97 95 90 85"""


def _shares(text: str) -> np.ndarray:
    return np.array(text.split(), float) / 100


def _hours_in(week: int) -> str:
    """Return the hourly shares for a week of the year, counted from 1."""
    if week <= 8 or week >= 44:
        return _WINTER
    return _SUMMER if 18 <= week <= 30 else _MILD


def build() -> System:
    weeks = []
    for week, share in enumerate(_shares(_WEEKS), start=1):
        weekday, weekend = _shares(_hours_in(week)).reshape(2, 24)
        hours = np.array([weekday] * 5 + [weekend] * 2)
        weeks.append(_PEAK_MW * share * _shares(_DAYS)[:, None] * hours)
    load_mw = np.ravel(weeks).round(9)
    return System(
        name="ieee-rts-79",
        time=np.datetime64("1979-01-01T00") + np.arange(load_mw.size),
        load_mw=load_mw,
        units=[
            Unit(name=f"U{mw}_{i + 1}", class_=kind, capacity_mw=mw, mttf_h=mttf, mttr_h=mttr)
            for count, mw, mttf, mttr, kind in _UNITS
            for i in range(count)
        ],
    )
