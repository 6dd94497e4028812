"""Each part's outage figures as the Markov chains that the kernels draw from."""

import hashlib
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from capacc.engine.kernels import layout
from capacc.engine.kernels.varying import shares_out, stays_by_block
from capacc.system import Storage, System, calendar, demand, outages
from capacc.system.outages import can_fail
from capacc.system.parts import Fallible

Chain = tuple[str, bool]  # A part's name, and whether this is the chain of its partial outages.
CERTAIN = 40.0  # A hazard above every exponential that a stream can give.


def _level_table(system: System) -> np.ndarray:
    scales, chances = demand.levels(system)
    table = np.zeros(scales.size, layout.LEVEL)
    table["scale"], table["cumulative"] = scales, np.cumsum(chances)
    return table


def _key(part: Fallible, partial: bool) -> int:
    person = b"partial" if partial else b""
    digest = hashlib.blake2b(part.name.encode(), digest_size=8, person=person).digest()
    return int.from_bytes(digest, "little")


def scenario_table(system: System) -> np.ndarray:
    table = np.zeros(len(system.scenarios), layout.SCENARIO)
    table["origin"], table["steps"] = calendar.starts(system)[:-1], np.diff(calendar.starts(system))
    spans = -(-table["steps"] // layout.SPAN)
    table["first_span"] = np.cumsum(spans) - spans
    table["cumulative"] = np.cumsum(calendar.probabilities(system))
    return table


def _hazard(probability: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.minimum(-np.log1p(-probability), CERTAIN)


class _Series:
    """The rows of `Chains.series`, each made once. With each goes its sum over a study period."""

    def __init__(self, origins: np.ndarray) -> None:
        self.rows, self._origins = list[np.ndarray](), origins
        self._known: dict[tuple, tuple[int, float, float]] = {}

    def place(self, key: tuple, build: Callable[[], np.ndarray]) -> tuple[int, float, float]:
        """Its row. Then for a share out, at most how often a part fails in a period: with no
        repair, and more for each unit of the chance of repair.
        """
        if key not in self._known:
            self.rows.append(share := build())
            rises = np.maximum(np.diff(share, prepend=0), 0)
            sums = np.add.reduceat([rises, share], self._origins, axis=1).max(axis=1)
            self._known[key] = len(self.rows) - 1, sums[0], sums[1]
        return self._known[key]


def _rates(system: System, part: Fallible, partial: bool, series: _Series) -> tuple[dict, float]:
    """A stream's columns of rates, and at most how many cycles it has in a period, on average."""
    if tracked := outages.tracked_share(system, part, partial):
        row, rises, steps_out = series.place(tracked.key, tracked.share)
        chance = min(tracked.repair_per_hour * system.step_h, 1)
        return {"shares": row, "repairs": -1, "repair": chance}, rises + chance * steps_out
    failure, repair = outages.transitions(system, part, partial)
    out_share, starts = outages.stationary(failure, repair), calendar.starts(system)
    if not (np.ptp(failure) or np.ptp(repair)):
        with np.errstate(divide="ignore"):
            up, down = 1 / _hazard(np.r_[failure[0], repair[0]])
        columns = {"table": -1, "out_share": out_share[0], "up_scale": up, "down_scale": down}
        return columns, min(failure[0], repair[0]) * np.diff(starts).max()
    opening, key = np.full(failure.size, np.nan), outages.figures(system, part, partial)
    opening[starts[:-1]] = out_share[starts[:-1]]
    shares = series.place(key, lambda: shares_out(failure, repair, opening))[0]
    repairs = series.place((key, "repairs"), lambda: repair)[0]
    # Each cycle needs a failure and a repair, so the rarer of the two bounds the count.
    cycles = np.add.reduceat([failure, repair], starts[:-1], 1).min(0).max()
    return {"shares": shares, "repairs": repairs}, cycles


def build_chains(
    system: System, parts: Sequence[Fallible], fields: Mapping[Chain, Mapping[str, float]]
) -> tuple[layout.Chains, int]:
    """The chains of those parts that can fail, and room for one sample's spells.

    `fields` gives each stream's other columns by name. The seed is left at 0.
    """
    scenarios, parts = scenario_table(system), sorted(parts, key=lambda part: part.name)
    drawn = [(p, kind) for p in parts for kind in (False, True) if can_fail(system, p, kind)]
    streams, cycles = np.zeros(len(drawn), layout.STREAM), np.zeros(len(drawn))
    series, known = _Series(scenarios["origin"]), {}
    for index, ((part, partial), stream) in enumerate(zip(drawn, streams, strict=True)):
        if (figures := outages.figures(system, part, partial)) not in known:
            known[figures] = _rates(system, part, partial, series)
        rates, cycles[index] = known[figures]
        for column, value in {**fields[part.name, partial], **rates}.items():
            stream[column] = value
        stream["is_storage"], stream["key"] = isinstance(part, Storage), _key(part, partial)
    # Those of constant rates come first, from the fastest. The others go by the series they read.
    varies = streams["table"] >= 0
    order = np.lexsort((-cycles, streams["shares"], varies))
    place = {(drawn[i][0].name, drawn[i][1]): at for at, i in enumerate(order)}
    streams["full"] = [place.get((p.name, False), -1) if partial else -1 for p, partial in drawn]
    streams, rows = streams[order], np.array(series.rows).reshape(-1, system.time.size)
    varying = streams[np.count_nonzero(~varies) :]
    first, varying["table"] = _distinct_rates(varying)
    stays = stays_by_block(varying[first], rows) if first.size else np.zeros((2, 0, 0))
    chains = layout.Chains(streams, rows, stays, scenarios, _level_table(system), np.uint64(0))
    return chains, int(2 * cycles.sum()) + 4 * len(drawn) + 1024


def _distinct_rates(streams: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first stream with each set of rates, and which set each stream has."""
    rates = np.column_stack([streams[name] for name in ("shares", "repairs", "repair")])
    _, first, which = np.unique(rates, axis=0, return_index=True, return_inverse=True)
    return first, which.ravel()
