"""Planned derates: the rows of `maintenance` that take out only some MW of a part."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from capacc.system import calendar
from capacc.system.description import Description, derates_of, most_mw, values_of
from capacc.system.parts import Fallible, Line, Maintenance, Resource


def size_mw(system: Description, part: Fallible) -> float:
    """Return the MW from which a derate is taken."""
    if isinstance(part, Line):
        return float(values_of(system, part.capacity_mw).max())
    assert isinstance(part, Resource)
    return most_mw(system, part)


def at_once(derates: Sequence[Maintenance]) -> Iterator[tuple[str, str, list[Maintenance]]]:
    """Yield the start and the end of each stretch of time, with the derates that hold in all of it.

    >>> first = Maintenance(name="G", start="2030-01-01", end="2030-01-03", mw=10)
    >>> second = Maintenance(name="G", start="2030-01-02", end="2030-01-04", mw=5)
    >>> [(start[:10], [x.mw for x in held]) for start, _, held in at_once([first, second])]
    [('2030-01-01', [10]), ('2030-01-02', [10, 5]), ('2030-01-03', [5])]
    """
    waiting = sorted(derates, key=lambda derate: derate.start, reverse=True)
    edges = sorted({time for derate in derates for time in (derate.start, derate.end)})
    held: list[Maintenance] = []
    for start, end in itertools.pairwise(edges):
        held = [derate for derate in held if derate.end > start]
        while waiting and waiting[-1].start <= start:
            held.append(waiting.pop())
        if held:
            yield start, end, held


def flattened(
    derates: Sequence[Maintenance], combine: Callable[[Iterable[float]], float]
) -> Iterator[Maintenance]:
    """Yield one part's derates cut up, so that the MW that hold at once are combined in one row.

    A row for one scenario includes the rows for all, so the greater of the two holds there.
    """
    for scenario in {derate.scenario for derate in derates}:
        own = [derate for derate in derates if derate.scenario in (None, scenario)]
        for start, end, held in at_once(own):
            mw = combine(derate.mw or 0.0 for derate in held)
            yield replace(held[0], start=start, end=end, scenario=scenario, mw=mw)


def share_left(system: Description, part: Fallible) -> np.ndarray:
    """Return the share of a part that its derates leave in each step, or a single 1 for none.

    A step takes the most MW that are out at any time within it.
    """
    derates = derates_of(system).get(part.name)
    if not derates:
        return np.ones(1)
    out_mw = np.zeros(system.time.size)
    for derate in flattened(derates, sum):
        rows = calendar.rows_in(system, derate)
        out_mw[rows] = np.maximum(out_mw[rows], derate.mw or 0.0)
    return np.maximum(1 - out_mw / (size_mw(system, part) or np.inf), 0)
