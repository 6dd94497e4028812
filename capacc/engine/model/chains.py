"""Each part's outage figures as the Markov chains that the kernels draw from."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from capacc.engine.kernels import layout
from capacc.engine.kernels.varying import shares_out, stays_by_block
from capacc.system import Storage, System, calendar, demand, outages
from capacc.system.outages import can_fail
from capacc.system.parts import Fallible

Chain = tuple[str, bool]  # A part's name, and whether this is the chain of its partial outages.
CERTAIN = 40.0  # A hazard above every exponential that a stream can give.
# Spells that a buffer holds beyond its share for each stream, for the luck of a small system.
SPARE_SPELLS = 1024


def _level_table(system: System) -> np.ndarray:
    """Return a LEVEL record for each level of the load forecast."""
    scales, chances = demand.levels(system)
    table = np.zeros(scales.size, layout.LEVEL)
    table["scale"] = scales
    table["cumulative"] = np.cumsum(chances)
    return table


def _key(part: Fallible, partial: bool) -> int:
    """Return the key of a part's random stream, which depends on its name and on no other part."""
    person = b"partial" if partial else b""
    digest = hashlib.blake2b(part.name.encode(), digest_size=8, person=person).digest()
    return int.from_bytes(digest, "little")


def scenario_table(system: System) -> np.ndarray:
    """Return a SCENARIO record for each scenario of a system."""
    starts = calendar.starts(system)
    table = np.zeros(len(system.scenarios), layout.SCENARIO)
    table["origin"] = starts[:-1]
    table["steps"] = np.diff(starts)
    spans = (table["steps"] + layout.SPAN - 1) // layout.SPAN
    table["first_span"] = np.cumsum(spans) - spans
    table["cumulative"] = np.cumsum(calendar.probabilities(system))
    return table


def _hazard(probability: np.ndarray) -> np.ndarray:
    """Return the rate of the exponential law that ends within one step with this probability."""
    with np.errstate(divide="ignore"):
        return np.minimum(-np.log1p(-probability), CERTAIN)


class _Placed(NamedTuple):
    """Where a series stands in `Chains.series`, and its greatest sums over any one scenario."""

    row: int
    rises: float  # For a share out: the failures that it implies if nothing is repaired.
    total: float  # For a share out: the steps that a part is expected to be out.


class _Series:
    """Collects the rows of `Chains.series`, so that parts with the same series share one."""

    def __init__(self, origins: np.ndarray) -> None:
        self.rows: list[np.ndarray] = []
        self._origins = origins
        self._placed: dict[tuple, _Placed] = {}

    def place(self, key: tuple, build: Callable[[], np.ndarray]) -> _Placed:
        """Return the place of the series with this key, and build and add it if it is new."""
        if key not in self._placed:
            values = build()
            self.rows.append(values)
            rises = np.maximum(np.diff(values, prepend=0), 0)
            by_scenario = np.add.reduceat([rises, values], self._origins, axis=1)
            self._placed[key] = _Placed(len(self.rows) - 1, *by_scenario.max(axis=1))
        return self._placed[key]


def _rates(system: System, part: Fallible, partial: bool, series: _Series) -> tuple[dict, float]:
    """Return the STREAM fields that hold a chain's rates, and a bound on its cycles in a period.

    A cycle is a failure and its repair. The bound is on their mean count, and sizes the buffers.
    """
    tracked = outages.tracked_share(system, part, partial)
    if tracked:  # The share out is given as a series.
        placed = series.place(tracked.key, tracked.share)
        chance = min(tracked.repair_per_hour * system.step_h, 1)
        rates = {"shares": placed.row, "repairs": -1, "repair": chance}
        return rates, placed.rises + chance * placed.total

    failure, repair = outages.transitions(system, part, partial)
    out_share = outages.stationary(failure, repair)
    starts = calendar.starts(system)
    if not (np.ptp(failure) or np.ptp(repair)):  # The rates are constant.
        with np.errstate(divide="ignore"):
            up, down = 1 / _hazard(np.r_[failure[0], repair[0]])
        rates = {"table": -1, "out_share": out_share[0], "up_scale": up, "down_scale": down}
        return rates, min(failure[0], repair[0]) * np.diff(starts).max()

    # The rates vary, and the share out follows from them. Each scenario opens in its steady state.
    key = outages.figures(system, part, partial)
    opening = np.full(failure.size, np.nan)
    opening[starts[:-1]] = out_share[starts[:-1]]
    shares = series.place(key, lambda: shares_out(failure, repair, opening))
    repairs = series.place((key, "repairs"), lambda: repair)
    # Each cycle needs a failure and a repair, so the rarer of the two bounds the count.
    by_scenario = np.add.reduceat([failure, repair], starts[:-1], axis=1)
    cycles = by_scenario.min(axis=0).max()
    return {"shares": shares.row, "repairs": repairs.row}, cycles


def build_chains(
    system: System,
    parts: Sequence[Fallible],
    fields: Mapping[Chain, Mapping[str, float]],
    days: layout.Days,
) -> tuple[layout.Chains, int]:
    """Return the chains of the parts that can fail, and how many spells one sample needs room for.

    `fields` gives each stream's fields other than its rates. The seed is left at 0.
    """
    scenarios = scenario_table(system)
    drawn = [
        (part, partial)
        for part in sorted(parts, key=lambda part: part.name)
        for partial in (False, True)
        if can_fail(system, part, partial)
    ]
    streams = np.zeros(len(drawn), layout.STREAM)
    cycles = np.zeros(len(drawn))
    series = _Series(scenarios["origin"])
    rates_by_figures = {}
    for index, (part, partial) in enumerate(drawn):
        figures = outages.figures(system, part, partial)
        if figures not in rates_by_figures:
            rates_by_figures[figures] = _rates(system, part, partial, series)
        rates, cycles[index] = rates_by_figures[figures]
        stream = streams[index]
        for field, value in {**fields[part.name, partial], **rates}.items():
            stream[field] = value
        stream["is_storage"] = isinstance(part, Storage)
        stream["key"] = _key(part, partial)

    # Streams of constant rates come first, from the fastest. The others go by the series they read.
    varies = streams["table"] >= 0
    order = np.lexsort((-cycles, streams["shares"], varies))
    chain_names = [(part.name, partial) for part, partial in drawn]
    position = {chain_names[index]: at for at, index in enumerate(order)}
    streams["full"] = [
        position.get((name, False), -1) if partial else -1 for name, partial in chain_names
    ]
    streams = streams[order]

    # Varying streams with the same rates share one table of the chances of staying in a state.
    rows = np.array(series.rows).reshape(-1, system.time.size)
    varying = streams[np.count_nonzero(~varies) :]
    first, varying["table"] = _distinct_rates(varying)
    stays = stays_by_block(varying[first], rows) if first.size else np.zeros((2, 0, 0))
    chains = layout.Chains(
        streams, rows, stays, scenarios, _level_table(system), days, np.uint64(0)
    )
    room = int(2 * cycles.sum()) + 4 * len(drawn) + SPARE_SPELLS
    return chains, room


def _distinct_rates(streams: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first stream with each set of rates, and which set each stream has."""
    rates = np.column_stack([streams[name] for name in ("shares", "repairs", "repair")])
    _, first, which = np.unique(rates, axis=0, return_index=True, return_inverse=True)
    return first, which.ravel()
