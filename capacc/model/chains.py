"""Each part's outage figures as the Markov chains that the kernels draw from."""

import hashlib
from collections.abc import Mapping, Sequence

import numpy as np

from capacc.kernels import layout
from capacc.system import System, calendar, outages
from capacc.system.parts import Fallible

CERTAIN = 40.0  # A hazard above every exponential that a stream can give.


def can_fail(system: System, part: Fallible) -> bool:
    return bool(outages.rates_per_hour(system, part)[0].any())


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
    system: System, parts: Sequence[Fallible], fields: Mapping[str, Mapping[str, float]]
) -> tuple[layout.Chains, int]:
    """The chains of those parts that can fail, and room for one sample's spells.

    `fields` gives each stream's other columns by name. The seed is left at 0.
    """
    scenarios = scenario_table(system)
    parts = sorted((part for part in parts if can_fail(system, part)), key=lambda part: part.name)
    streams, pace = np.zeros(len(parts), layout.STREAM), np.zeros(len(parts))
    tables: dict[tuple, tuple[int, float]] = {}
    hazards, opening = [], []
    for index, (part, stream) in enumerate(zip(parts, streams, strict=True)):
        for column, value in fields[part.name].items():
            stream[column] = value
        digest = hashlib.blake2b(part.name.encode(), digest_size=8).digest()
        stream["key"] = int.from_bytes(digest, "little")
        figures = (part.forced_outage_rate, part.mttr_h, part.mttf_h)
        if figures in tables:
            stream["table"], pace[index] = tables[figures]
            continue
        failure, repair = outages.transitions(system, part)
        out_share = outages.stationary(failure, repair)
        pace[index] = np.minimum(failure, repair).max()
        if np.ptp(failure) or np.ptp(repair):
            stream["table"] = len(tables)
            tables[figures] = (len(tables), pace[index])
            hazards.append(np.cumsum([_hazard(failure), _hazard(repair)], axis=1))
            opening.append(out_share[scenarios["origin"]])
        else:
            stream["table"], stream["out_share"] = -1, out_share[0]
            with np.errstate(divide="ignore"):
                stream["up_scale"], stream["down_scale"] = 1 / _hazard(np.r_[failure[0], repair[0]])
    chains = layout.Chains(
        streams[np.lexsort((-pace, streams["table"] >= 0))],
        np.array(hazards).reshape(len(tables), 2, system.time.size),
        np.array(opening).reshape(len(tables), scenarios.size),
        scenarios,
        np.uint64(0),
    )
    # Each cycle needs a failure and a repair, so the rarer of the two bounds the count.
    return chains, int(2 * pace.sum() * scenarios["steps"].max()) + 4 * len(parts) + 1024
