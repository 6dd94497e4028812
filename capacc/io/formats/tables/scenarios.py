"""A system's times, and its scenarios with their weights, from the timeline of its load."""

import re
from typing import Any

import numpy as np

from capacc.errors import InputError, suggest
from capacc.io.reading.cells import match
from capacc.io.reading.log import Log
from capacc.io.reading.stamps import DAY
from capacc.io.reading.table import Table
from capacc.io.reading.timeline import Timeline
from capacc.system import Scenario


def _weights(table: Table, names: list[str], load: Timeline) -> dict[str, float]:
    header, amounts = table.require("scenario"), table.require("weight")
    table.use(header, amounts)
    listed = [match(name, names) for name in table.texts(header)]
    for row, name in enumerate(listed):
        if name not in names or name in listed[:row]:
            raise InputError(
                f"{table.place(row, header)}: {name!r} is repeated, or is not a scenario "
                f"of {load.table.source}. {suggest(name, names)}"
            )
    if missing := [name for name in names if name not in listed]:
        raise InputError(f"{table.source}: scenario {missing[0]!r} has no weight. Add a row.")
    return dict(zip(listed, table.numbers(amounts).tolist(), strict=True))


def frame(load: Timeline, weights: list[Table], log: Log) -> tuple[dict[str, Any], np.ndarray]:
    """A system's times and scenarios, in the order of their own table if any, and that order."""
    table = load.table
    names = load.scenario if load.scenario is not None else np.full(load.clock.size, "base")
    listed = dict.fromkeys(names[load.opens_scenario()].tolist(), 1.0)
    if load.scenario is not None and not table.find("scenario") and not table.options.year_start:
        log.remark(
            f"{table.source} is split by calendar year into {len(listed)} scenarios, {names[0]} "
            f"to {names[-1]}."
        )
    elif load.scenario is None and load.clock.size * load.step_s > 550 * DAY:
        month = int(
            load.clock[:1].astype("datetime64[s]").astype("datetime64[M]").astype(int)[0] % 12 + 1
        )
        reason = (
            f"{table.source} is not a set of whole calendar years, so it is one long study "
            "period. For figures per year, give the month in which years start, as in "
            f"--year-start {month}."
        )
        log.warn(table.block.doubt(reason, {"year_start": month}))
    if load.offset is not None and not load.offset.any() and not table.options.timezone:
        said = table.options.stamp_zone or re.search(
            "utc|gmt", table.label(load.headers[0]).lower()
        )
        (log.warn if said else log.note)(
            f"{table.source} is in UTC, so days are UTC days. For local ones, give --timezone."
        )
    for each in weights[:1]:
        listed = log.attempt(_weights, each, list(listed), load) or listed
    steps = [np.flatnonzero(names == name) for name in listed]
    order = np.concatenate(steps)
    return {
        "scenarios": [
            Scenario(n, s.size, w) for (n, w), s in zip(listed.items(), steps, strict=True)
        ],
        "time": load.clock[order].astype("datetime64[s]"),
        "step_h": load.step_s / 3600,
        "utc_offset_min": None if load.offset is None else load.offset[order] // 60,
    }, order
