"""The arrays that kernels exchange. Row `t` of a series counts across all scenarios."""

from typing import NamedTuple

import numpy as np

SPAN_BITS = 4
SPAN = 1 << SPAN_BITS
"""The sampler bounds outages over spans of this many steps, to pass over the quiet ones."""

NEVER_OUT = 0
"""The outage bit of every part that cannot fail."""

FLAT = 0
"""The column of `shapes` that is 1 at all times."""


def _record(*, ints: str = "", floats: str = "", **others: type) -> np.dtype:
    columns: list[tuple[str, type]] = [(name, np.int64) for name in ints.split()]
    columns += [(name, np.float64) for name in floats.split()]
    return np.dtype([*columns, *others.items()], align=True)


STEP = _record(ints="scenario day", floats="counted")
SCENARIO = _record(ints="origin steps first_span", floats="cumulative")

LEVEL = _record(floats="scale cumulative")

# A day, from row `first` up to `end`, at one load level.
# `weight` is the chance that a study period has it, over the chance that a window is drawn for it.
CELL = _record(ints="scenario level first end", floats="cumulative weight")

# One way to draw a day's outages. At row `anchor`, each MW of a part in `area` multiplies its odds
# of being out by about exp(per_mw). `share` is how often the day's windows are drawn this way.
TILT = _record(ints="anchor area", floats="per_mw share")

# One Markov chain. A spell lasts 1 + floor(exponential * scale) steps, unless it has a `table`.
# Its share out then varies, as in the row `shares` of the series. Its chance of repair is in the
# row `repairs`, or if that is -1, is `repair`.
# While out, it takes `mw * shapes[t, shape]`, at most `most_kw`, from `slot`.
# A unit's partial outages take nothing while its stream `full` is out too. Others have -1 there.
STREAM = _record(
    ints="bit table shares repairs slot shape most_kw maintained full is_storage",
    floats="mw out_share up_scale down_scale repair",
    key=np.uint64,
)

# A part's limits at row t are specs[first + stride * t]: stride 0 if constant, 1 if they vary.
# State is kept for a part of its given size, and `size` multiplies what the grid sees of it. So
# growing a storage changes one number, and a candidate is a storage of size 0.
# `is_simple` is 1 if a storage's limits never vary and it loses nothing while idle. It `keeps` full
# if that holds of its energy limit at least.
# Of `give_mw`, a plant runs `ahead_mw` ahead of the storages, and of that, `free_mw` at no cost.
STORAGE = _record(
    ints="region bit first stride is_simple is_plant keeps never_charges",
    floats="nameplate_mw initial_mwh rank size duration "
    "energy_mwh give_mw take_mw feed_mw flow_mw share ahead_mw free_mw",
)
# In each step a storage gains `spare_mwh` of its inflow if it is up, and `grant_mwh` in any case.
# A plant keeps for shortfalls the lesser of `kept_mwh` and of `paced_mwh`, which grows with its
# duration. Later steps can use no more than `usable_mwh`.
# A quiet step does to it just what each of the `alike` steps before does, with no loss while idle.
STORAGE_SPEC = _record(
    floats="carryover energy_mwh feed_mw spare_mwh grant_mwh give_mw take_mw "
    "drawn_per_mw stored_per_mw mw_per_drawn mw_per_stored hours_per_mwh "
    "kept_mwh paced_mwh usable_mwh alike"
)
# `due` is 1 if the last step ended the debt's window, and `unpaid_mwh` what went unserved in it.
# `calls` have begun so far, the last on `call_day`, and the one under way has had `call_steps`.
# `max_calls` is -1 if calls are free. Unless it `is_repaid`, `used_mwh` is what `day` has taken.
# It `is_rationed` if its calls or that energy are limited, and `can_owe` if a debt outlasts a step.
RESPONSE = _record(
    ints="region bit first stride steps_left due "
    "is_early is_repaid is_rationed can_owe max_calls max_call_steps calls call_day call_steps day",
    floats="nameplate_mw size debt_mwh unpaid_mwh used_mwh give_mw take_mw flow_mw",
)
RESPONSE_SPEC = _record(ints="window", floats="growth energy_mwh give_mw take_mw")
LINE = _record(ints="link bit first stride")
# `binding` is 1 if the last dispatch would have sent more forward, -1 if back, and else 0.
LINK = _record(
    ints="origin end first stride binding", floats="extra_mw forward_mw reverse_mw flow_mw"
)
TRANSFER_SPEC = _record(floats="forward_mw reverse_mw")
# Only the bounding run has a `sink_mw`, which takes its `sunk_mw` of any surplus before all else.
REGION = _record(
    ints="zone tier depth via",
    floats="net_mw deficit_mw surplus_mw shed_mw default_mw sink_mw sunk_mw",
)
# As the level passes from `start` over `width`, a part's flow goes from `from_mw` to `to_mw`.
OFFER = _record(ints="index", floats="start width mw share from_mw to_mw")
# A plain storage, in hours of its output. `full_h` is a hair over `hours`. While it is the shortest
# with room, a step raises the level by `rise_per_mw` for each MW to spare, and by at most `rise_h`.
# It next fails or is repaired at step `due`, and `kept_h` is its level while it is out.
PLAIN = _record(
    ints="index is_up spell due", floats="give_mw hours full_h rise_h rise_per_mw kept_h"
)

# Stored energy after a run of quiet steps: min(slope * before + gain_mwh, ceiling_mwh).
# The ceiling moves with the storage's duration: by `longer_mwh` as that grows, and `shorter_mwh` as
# it shrinks. They differ where the energy limits of two steps bind at once.
BRIDGE = _record(floats="slope gain_mwh ceiling_mwh longer_mwh shorter_mwh")

# One term of a perturbation. `index` is a region, storage, demand response or link, by `kind`.
TERM = _record(ints="kind index shape bit", floats="amount")
INJECTION, STORAGE_SIZE, STORAGE_DURATION, RESPONSE_SIZE, TRANSFER, STORAGE_START = range(6)


class Chains(NamedTuple):
    streams: np.ndarray  # STREAM
    series: np.ndarray  # (row, t): shares out, and chances of repair
    stays: np.ndarray  # (up or out, block, table): the chance of staying so through a block
    scenarios: np.ndarray  # SCENARIO
    levels: np.ndarray  # LEVEL
    seed: np.uint64


class Lanes(NamedTuple):
    """The streams of constant rates side by side, padded to whole vectors."""

    streams: int
    counter: np.ndarray
    scale: np.ndarray  # (up or down, lane)
    uniform: np.ndarray
    reduced: np.ndarray  # (the two parts of a logarithm, lane)
    length: np.ndarray
    edge: np.ndarray  # (start or end, lane) of the latest outage


class Aim(NamedTuple):
    """The proposal of the importance sampling: the chance of each day, and its mixture of tilts.

    An *area* is a group of regions. It holds their units, and the lines that lead out of it.
    """

    cells: np.ndarray  # CELL
    tilts: np.ndarray  # (cell, place) of TILT. A place that is not used has no share.
    areas: np.ndarray  # (area, region): whether the region is in it
    lead: int  # The steps before its day at which a window begins, unless it must be lengthened.


class Screen(NamedTuple):
    """What the sampler needs to tell tight steps from quiet ones."""

    full_mw: np.ndarray  # (region, t): margin with no forced outage, at the forecast load
    scaling_mw: np.ndarray  # (region, t): the demand that a level multiplies
    need_mw: np.ndarray  # (region, t): the headroom
    slack_mw: np.ndarray  # (level, span, region): the least margin less the headroom
    transfer_mw: np.ndarray  # (span, link, way): least capacity with no forced outage
    shapes: np.ndarray  # (shape, t)
    planned: np.ndarray  # (pattern, word): outage bits of the units in maintenance
    pattern: np.ndarray  # (t,)
    debt_steps: int  # steps kept after a tight one, while demand response may be owed
    cuts: np.ndarray  # as in cuts.py


class Fleet(NamedTuple):
    """The dispatchable parts. Kernels write their working state into it."""

    storages: np.ndarray
    storage_specs: np.ndarray
    responses: np.ndarray
    response_specs: np.ndarray
    lines: np.ndarray
    links: np.ndarray
    transfer_specs: np.ndarray
    regions: np.ndarray
    offers: np.ndarray
    step_h: float
    by_rank: bool
    plants_run: bool  # Whether any storage is a plant that runs ahead of the others.
    calls_early: bool  # Whether any demand response is called before storage.

    def fresh(self) -> "Fleet":
        """A copy for one thread to write to."""
        working = ("storages", "responses", "links", "regions", "offers")
        return self._replace(**{name: getattr(self, name).copy() for name in working})


class Rows(NamedTuple):
    """Tight steps, in order of sample and time."""

    sample: np.ndarray  # (row,)
    t: np.ndarray  # (row,)
    margin_mw: np.ndarray  # (row, region)
    out: np.ndarray  # (row, word): one bit for each part that is out


class StorageOutages(NamedTuple):
    """Room for one sample's outages of storages, which matter in the quiet steps too."""

    chains: Chains
    lanes: Lanes
    storage_of: np.ndarray  # (stream,)
    drawn: np.ndarray  # The spells, before they are put in order of storage.
    spells: np.ndarray
    ends: np.ndarray  # Storage i's spells are spells[:, ends[i]:ends[i + 1]].


class Episodes(NamedTuple):
    """The tight steps that can bear on a shortfall, and the quiet runs between them."""

    sample: np.ndarray  # (active,): the samples that have any
    first: np.ndarray  # (active + 1,): each one's first row
    t: np.ndarray
    margin_mw: np.ndarray
    out: np.ndarray
    restart: np.ndarray  # (row,): its bridge runs from the start of the scenario
    bridge: np.ndarray  # (row,): the quiet run before it in `bridges`, or -1
    bridges: np.ndarray  # (run, storage) of BRIDGE
    counted: np.ndarray  # (row,): false outside the season, and in the lead-in of a window
    level: np.ndarray  # (active,)
    weight: np.ndarray  # (active,): 1 for a whole period


class Batch(NamedTuple):
    """Perturbations: number p is terms[first[p]:first[p + 1]]."""

    first: np.ndarray
    terms: np.ndarray


class Tally(NamedTuple):
    """A metric: unserved MW times `per_mw`, plus `per_period` for each period with any."""

    per_mw: float
    per_period: float
    period: np.ndarray  # (t,)


class Query(NamedTuple):
    """All that a replay or a derivative reads, apart from the fleet."""

    steps: np.ndarray  # STEP
    shapes: np.ndarray  # (t, shape)
    episodes: Episodes
    batch: Batch
    tally: Tally
