"""Each part's outage figures as the Markov chains that the kernels draw from."""

import hashlib
from collections.abc import Mapping, Sequence

import numpy as np

from capacc.kernels import layout
from capacc.kernels.windows import shares_out
from capacc.system import Storage, System, calendar, demand, outages
from capacc.system.parts import Fallible

Chain = tuple[str, bool]  # A part's name, and whether this is the chain of its partial outages.
CERTAIN = 40.0  # A hazard above every exponential that a stream can give.


def can_fail(system: System, part: Fallible, partial: bool = False) -> bool:
    return bool(outages.rates_per_hour(system, part, partial)[0].any())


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


def build_chains(
    system: System, parts: Sequence[Fallible], fields: Mapping[Chain, Mapping[str, float]]
) -> tuple[layout.Chains, int]:
    """The chains of those parts that can fail, and room for one sample's spells.

    `fields` gives each stream's other columns by name. The seed is left at 0.
    """
    scenarios, parts = scenario_table(system), sorted(parts, key=lambda part: part.name)
    drawn = [(p, kind) for p in parts for kind in (False, True) if can_fail(system, p, kind)]
    streams = np.zeros(len(drawn), layout.STREAM)
    # Each cycle needs a failure and a repair, so the rarer of the two bounds the count.
    pace, cycles = np.zeros(len(drawn)), np.zeros(len(drawn))
    tables: dict[tuple, tuple[int, float, float]] = {}
    hazards, opening = [], []
    for index, ((part, partial), stream) in enumerate(zip(drawn, streams, strict=True)):
        for column, value in fields[part.name, partial].items():
            stream[column] = value
        stream["is_storage"] = isinstance(part, Storage)
        stream["key"], figures = _key(part, partial), outages.figures(system, part, partial)
        if figures in tables:
            stream["table"], pace[index], cycles[index] = tables[figures]
            continue
        failure, repair = outages.transitions(system, part, partial)
        out_share = outages.stationary(failure, repair)
        pace[index] = np.minimum(failure, repair).max()
        if np.ptp(failure) or np.ptp(repair):
            stream["table"] = len(tables)
            cycles[index] = np.add.reduceat([failure, repair], scenarios["origin"], 1).min(0).max()
            tables[figures] = (len(tables), pace[index], cycles[index])
            hazards.append(np.cumsum([_hazard(failure), _hazard(repair)], axis=1))
            opening.append(out_share[scenarios["origin"]])
        else:
            cycles[index] = pace[index] * scenarios["steps"].max()
            stream["table"], stream["out_share"] = -1, out_share[0]
            with np.errstate(divide="ignore"):
                stream["up_scale"], stream["down_scale"] = 1 / _hazard(np.r_[failure[0], repair[0]])
    order = np.lexsort((-pace, streams["table"] >= 0))
    place = {(drawn[i][0].name, drawn[i][1]): at for at, i in enumerate(order)}
    streams["full"] = [place.get((p.name, False), -1) if partial else -1 for p, partial in drawn]
    chains = layout.Chains(
        streams[order],
        np.array(hazards).reshape(len(tables), 2, system.time.size),
        np.array(opening).reshape(len(tables), scenarios.size),
        scenarios,
        _level_table(system),
        np.uint64(0),
    )
    return chains, int(2 * cycles.sum()) + 4 * len(drawn) + 1024


def reversed_chains(chains: layout.Chains) -> layout.ReversedChains:
    """By Bayes' rule, a state was just entered with the chance of that change over its own."""
    if not chains.hazards.size:
        return layout.ReversedChains(np.zeros((0, 0)), np.zeros((0, 2, 0)))
    chances = -np.expm1(-np.diff(chains.hazards, prepend=0))
    share = shares_out(chances, chains.opening, chains.scenarios)
    now = np.stack([1 - share, share], axis=1)
    changes = (np.roll(now, 1, axis=2) * chances)[:, ::-1]
    entered = np.divide(changes, now, out=np.zeros(now.shape), where=now > 0)
    return layout.ReversedChains(share, np.cumsum(_hazard(np.minimum(entered, 1)), axis=2))
