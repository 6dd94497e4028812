"""The arrays that kernels exchange. Row `t` of a series counts across all scenarios."""

from typing import NamedTuple

import numpy as np

# The sampler bounds outages over *spans* of 16 steps, to pass over the quiet ones. Longer spans
# would be fewer to test, but their bounds would clear fewer of them.
SPAN_BITS = 4
SPAN = 1 << SPAN_BITS

NEVER_OUT = 0
"""The outage bit of every part that cannot fail."""

FLAT = 0
"""The column of `shapes` that is 1 at all times."""

NEXT_RUN = 1 << 48
"""A sample that is run again, from another past, takes its own number plus this. See runs.py."""


INT = np.int64
FLOAT = np.float64


def _record(**fields: type) -> np.dtype:
    """Return the type of a record with these fields, in this order."""
    return np.dtype(list(fields.items()), align=True)


# One time step of the system's series.
STEP = _record(
    scenario=INT,
    day=INT,  # Days are numbered across all scenarios.
    counted=FLOAT,  # 1 if a shortfall in it counts, and otherwise 0.
)

SCENARIO = _record(
    origin=INT,  # Its first row.
    steps=INT,
    first_span=INT,
    cumulative=FLOAT,  # The chance of this scenario or an earlier one.
)

# One level of the load forecast.
LEVEL = _record(
    scale=FLOAT,  # What the load is multiplied by.
    cumulative=FLOAT,  # The chance of this level or an earlier one.
)

# One of the system's days, as it draws from the history.
DAY = _record(
    number=INT,  # Its place in its own scenario, from 0.
    first=INT,  # Its bin is members[first:end].
    end=INT,
)

# A historical day, among the others of its bin.
MEMBER = _record(
    day=INT,  # Its place in the history.
    chance=FLOAT,
    cumulative=FLOAT,  # The chance of this member or an earlier one.
)

# A unit that follows the history, and has planned outages.
DRAWN_UNIT = _record(region=INT, shape=INT, mw=FLOAT, highest=FLOAT)

# One day at one load level, for which a window can be drawn. Stores keep these fields.
CELL = _record(
    scenario=INT,
    level=INT,
    first=INT,  # The day's first row.
    end=INT,  # The row after its last.
    cumulative=FLOAT,  # The chance that a window is drawn for this cell or an earlier one.
    weight=FLOAT,  # The chance that a study period has it, over the chance that it is drawn.
)

# One way to draw a day's outages. Stores keep these fields.
TILT = _record(
    anchor=INT,  # The row at which the odds of outage are raised.
    area=INT,  # The group of regions in which they are.
    per_mw=FLOAT,  # Each MW of a part multiplies its odds of being out by about exp(per_mw).
    share=FLOAT,  # How often the day's windows are drawn this way.
)

# One Markov chain of two states, up and out. If its rates are constant, a spell lasts 1 +
# floor(exponential * scale) steps.
STREAM = _record(
    bit=INT,  # The outage bit that it sets.
    table=INT,  # Its place in `Chains.stays`, or -1 if its rates are constant.
    shares=INT,  # If they vary: the row of `Chains.series` with its share out.
    repairs=INT,  # If they vary: the row with its chance of repair, or -1 to use `repair`.
    slot=INT,  # The region or link from which it takes `mw * shapes[t, shape]` while it is out.
    shape=INT,
    most_kw=INT,  # A bound on what it takes.
    maintained=INT,  # 1 if its part has planned outages, during which it takes nothing more.
    full=INT,  # For partial outages, the stream of the full ones, which override them. Or else -1.
    is_storage=INT,
    mw=FLOAT,
    out_share=FLOAT,  # At constant rates: the share of the time that it is out.
    up_scale=FLOAT,  # At constant rates: the scale of a spell up.
    down_scale=FLOAT,  # At constant rates: the scale of a spell out.
    repair=FLOAT,  # A constant chance of repair in each step, beside a share out that varies.
    key=np.uint64,  # A hash of its part's name, from which its random numbers come.
)

# A storage, with its working state. The state is kept for the storage as it was given, and `size`
# multiplies what the grid sees of it. So growing one changes one number, and a candidate has size
# 0.
STORAGE = _record(
    region=INT,
    bit=INT,
    first=INT,  # Its limits at row t are specs[first + stride * t].
    stride=INT,  # 1 if its limits vary by step, and otherwise 0.
    # A hybrid that follows the history has its limits for row h of that in specs[drawn + h], and
    # those for its planned outages just before them. Kernels move its `first` in each step.
    drawn=INT,  # 0 for any other storage.
    drawn_rows=INT,
    away=INT,  # Such a hybrid's row of `Fleet.away`, or -1 if it has no planned outages.
    is_simple=INT,  # 1 if its limits never vary and it loses nothing while idle.
    is_plant=INT,  # 1 if it has a budget or a tank, and runs ahead of the other storages.
    keeps=INT,  # 1 if it stays full while idle: it loses nothing, and its energy limit is constant.
    never_charges=INT,
    nameplate_mw=FLOAT,  # The most that it can give, whatever it is rated at.
    initial_mwh=FLOAT,
    rank=FLOAT,  # Its place in line, where storages go by priority.
    size=FLOAT,
    duration=FLOAT,  # What its energy limit is multiplied by.
    energy_mwh=FLOAT,  # What it holds. This and the rest are of the step at hand.
    give_mw=FLOAT,  # The most that it can give.
    take_mw=FLOAT,  # The most that it can take.
    feed_mw=FLOAT,  # Its inflow that goes straight to the grid.
    flow_mw=FLOAT,  # What it gives, which is below 0 while it charges.
    share=FLOAT,  # How much of its last offer was taken.
    ahead_mw=FLOAT,  # What a plant gives ahead of the storages.
    free_mw=FLOAT,  # The part of that which costs nothing, as no later step could use the energy.
)

# A storage's limits in one step.
STORAGE_SPEC = _record(
    carryover=FLOAT,  # The share of its energy that it keeps from the step before.
    energy_mwh=FLOAT,
    feed_mw=FLOAT,
    spare_mwh=FLOAT,  # What it gains of its inflow, if it is up.
    grant_mwh=FLOAT,  # What it gains in any case.
    give_mw=FLOAT,
    take_mw=FLOAT,
    drawn_per_mw=FLOAT,  # The MWh that it loses by giving one MW for the step.
    stored_per_mw=FLOAT,  # The MWh that it gains by taking one MW for the step.
    mw_per_drawn=FLOAT,  # The inverses of those two, so that dispatch need not divide.
    mw_per_stored=FLOAT,
    hours_per_mwh=FLOAT,  # Its time-to-go for each MWh that it holds.
    kept_mwh=FLOAT,  # A plant keeps for shortfalls the lesser of this and `paced_mwh`.
    paced_mwh=FLOAT,  # This one grows with its duration.
    usable_mwh=FLOAT,  # The most that later steps can use.
    alike=FLOAT,  # How many steps just before do the same to it if quiet, with no loss while idle.
)

# A demand response programme, with its working state. `size` is as for a storage.
RESPONSE = _record(
    region=INT,
    bit=INT,
    first=INT,
    stride=INT,
    steps_left=INT,  # The steps until its debt falls due, or responses.IDLE.
    due=INT,  # 1 if its debt fell due in the last step.
    is_early=INT,  # 1 if it is called before storage.
    is_repaid=INT,  # 1 if what it gives must be paid back.
    is_rationed=INT,  # 1 if its calls are limited, or its energy is and is never repaid.
    can_owe=INT,  # 1 if a debt can outlast a step.
    max_calls=INT,  # Or responses.FREE, if it does not count its calls.
    max_call_steps=INT,
    calls=INT,  # How many have begun so far.
    call_day=INT,  # The day on which the last began.
    call_steps=INT,  # How long the call under way has lasted.
    day=INT,  # The day that `used_mwh` is of.
    nameplate_mw=FLOAT,
    size=FLOAT,
    debt_mwh=FLOAT,
    unpaid_mwh=FLOAT,  # The debt that went unserved in the last step.
    used_mwh=FLOAT,  # What it has given that day, if it is not repaid.
    give_mw=FLOAT,
    take_mw=FLOAT,
    flow_mw=FLOAT,  # What it gives, which is below 0 while it is paid back.
)

# A programme's limits in one step.
RESPONSE_SPEC = _record(
    payback_steps=INT,  # The steps within which a new debt must be paid back.
    growth=FLOAT,  # What a debt is multiplied by as the step begins.
    energy_mwh=FLOAT,  # The most that it can owe, or give in a day if it is not repaid.
    give_mw=FLOAT,
    take_mw=FLOAT,
)

# A transmission line. `first` and `stride` find its limits in the transfer specs.
LINE = _record(link=INT, bit=INT, first=INT, stride=INT)

# All the lines between two regions. `first` and `stride` find the limits of their interface.
LINK = _record(
    origin=INT,
    end=INT,
    first=INT,
    stride=INT,
    binding=INT,  # 1 if the last dispatch would have sent more forward, -1 if back, and else 0.
    extra_mw=FLOAT,  # What a perturbation adds each way.
    forward_mw=FLOAT,  # What it can carry in the step at hand, from `origin` to `end`.
    reverse_mw=FLOAT,
    flow_mw=FLOAT,
)
TRANSFER_SPEC = _record(forward_mw=FLOAT, reverse_mw=FLOAT)

# A region's working state in the step at hand.
REGION = _record(
    neighbour=INT,  # 0 for a home region. The neighbours are numbered from 1.
    zone=INT,  # Regions with the same zone have no full line between them.
    tier=INT,  # The last tier of dispatch that its zone called on.
    own_tier=INT,  # For a neighbour, the last tier that it called on by itself.
    is_settled=INT,  # 1 once a neighbour's own parts have been dispatched, and are in `net_mw`.
    depth=INT,  # In a search for flows: how many links it lies from a surplus.
    via=INT,  # The link by which that search reached it.
    net_mw=FLOAT,  # Its margin before storage and demand response.
    deficit_mw=FLOAT,  # What it would lack with all its own storage and demand response.
    surplus_mw=FLOAT,  # What is still to be routed away, or to it if below 0.
    shed_mw=FLOAT,  # Its unserved load.
    default_mw=FLOAT,  # The debts that go unpaid in this step.
    sink_mw=FLOAT,  # In the bounding run, what may be taken of any surplus before all else.
    sunk_mw=FLOAT,  # How much of that was taken.
)

# A part's offer to one tier of dispatch. It is taken up as a common level passes from `start` to
# `start + width`.
OFFER = _record(
    index=INT,  # The storage or programme that makes it.
    start=FLOAT,
    width=FLOAT,
    mw=FLOAT,
    share=FLOAT,  # How much of it is taken.
    from_mw=FLOAT,  # Where plants run: the part's flow if none is taken.
    to_mw=FLOAT,  # Its flow if all is taken.
)

# A plain storage as safety.py sees it, in hours of its output.
PLAIN = _record(
    index=INT,  # Its place among all storages.
    is_up=INT,
    spell=INT,  # Its outage that is under way, or else its next.
    due=INT,  # The step at which it next fails or is repaired.
    give_mw=FLOAT,
    hours=FLOAT,  # Its duration.
    full_h=FLOAT,  # A hair over `hours`.
    rise_h=FLOAT,  # While it is the shortest with room, the most that a step raises the level.
    rise_per_mw=FLOAT,  # Up to that, the rise for each MW to spare.
    kept_h=FLOAT,  # Its level while it is out.
)

# A storage's energy after a run of quiet steps is min(slope * before + gain_mwh, ceiling_mwh). The
# ceiling moves with its duration, at two rates that differ where two steps' limits bind at once.
BRIDGE = _record(
    slope=FLOAT,
    gain_mwh=FLOAT,
    ceiling_mwh=FLOAT,
    longer_mwh=FLOAT,  # The ceiling's rate of change as the duration grows.
    shorter_mwh=FLOAT,  # Its rate of change as the duration shrinks.
)

# One term of a perturbation.
TERM = _record(
    kind=INT,  # One of the kinds below.
    index=INT,  # A region, a storage, a programme or a link, according to the kind.
    shape=INT,  # The series by which an injection is multiplied.
    bit=INT,  # An injection acts only while this outage bit is clear.
    amount=FLOAT,
)
INJECTION, STORAGE_SIZE, STORAGE_DURATION, RESPONSE_SIZE, TRANSFER, STORAGE_START = range(6)


class Shapes(NamedTuple):
    """The series that MW are multiplied by. Shape -1 is the first drawn one, and so on down."""

    timed: np.ndarray  # (t, shape)
    drawn: np.ndarray  # (row of the history, column)


class Days(NamedTuple):
    """The bins from which days of history are drawn, as in days.py."""

    day: np.ndarray  # (t,)
    slot: np.ndarray  # (t,): its place in a day, by the clock
    table: np.ndarray  # (day,) of DAY
    members: np.ndarray  # MEMBER, one bin after another
    steps: int  # The steps in a historical day, or 0 if there is no history.


class DrawnLosses(NamedTuple):
    """What each row of the history takes from the margin, as in model/days.py."""

    shapes: np.ndarray  # As `Shapes.drawn`.
    means: np.ndarray  # (shape,)
    lost_mw: np.ndarray  # (region, row)
    most_kw: np.ndarray  # (region, historical day): a bound on that
    excess_mw: np.ndarray  # (region, row): how much worse it is than the mean of its bin
    units: np.ndarray  # (outage bit,) of DRAWN_UNIT. Any other bit has 0 MW.


class Chains(NamedTuple):
    """All that is needed to draw a sample's scenario, load level, days and outages."""

    streams: np.ndarray  # STREAM
    series: np.ndarray  # (row, t): shares out, and chances of repair
    stays: np.ndarray  # (up or out, block, table): the chance of staying so through a block
    scenarios: np.ndarray  # SCENARIO
    levels: np.ndarray  # LEVEL
    days: Days
    seed: np.uint64


class Lanes(NamedTuple):
    """The streams of constant rates side by side, padded to whole vectors."""

    streams: int  # How many lanes are in use.
    counter: np.ndarray  # (lane,): the start of its stream of random numbers
    scale: np.ndarray  # (up or down, lane)
    uniform: np.ndarray  # (up or down, lane): the variates of the cycle at hand
    reduced: np.ndarray  # (the two parts of a logarithm, lane)
    length: np.ndarray  # (up or down, lane): the steps of the cycle's two spells
    edge: np.ndarray  # (start or end, lane) of the latest outage


class Aim(NamedTuple):
    """The proposal of the importance sampling: the chance of each day, and its mixture of tilts.

    An *area* is a group of regions. It holds their units, and the lines that lead out of it.
    """

    cells: np.ndarray  # CELL
    tilts: np.ndarray  # (cell, place) of TILT. A place that is not used has no share.
    areas: np.ndarray  # (area, region): whether the region is in it
    lead: int  # The steps before its day at which a window begins, unless it must be lengthened.
    exact_chance: np.ndarray  # (cell,): the chance that a window is run from its exact past
    least_weight: float = 0.0  # A lighter window is kept only by chance, as in roulette.py.


class Screen(NamedTuple):
    """What the sampler needs to tell tight steps from quiet ones."""

    full_mw: np.ndarray  # (region, t): margin with no forced outage, at the forecast load
    scaling_mw: np.ndarray  # (region, t): the demand that a level multiplies
    need_mw: np.ndarray  # (region, t): the headroom
    slack_mw: np.ndarray  # (level, span, region): the least margin less the headroom
    transfer_mw: np.ndarray  # (span, link, way): least capacity with no forced outage
    shapes: np.ndarray  # (shape, t)
    planned: np.ndarray  # (pattern, word): outage bits of the units in maintenance
    pattern: np.ndarray  # (t,): the row of `planned` that holds at each step
    debt_steps: int  # steps kept after a tight one, while demand response may be owed
    cuts: np.ndarray  # as in cuts.py
    history: DrawnLosses


class Fleet(NamedTuple):
    """The dispatchable parts. Kernels write their working state into it."""

    storages: np.ndarray  # STORAGE
    storage_specs: np.ndarray  # STORAGE_SPEC
    responses: np.ndarray  # RESPONSE
    response_specs: np.ndarray  # RESPONSE_SPEC
    lines: np.ndarray  # LINE
    links: np.ndarray  # LINK
    transfer_specs: np.ndarray  # TRANSFER_SPEC, of the lines and then of the links
    regions: np.ndarray  # REGION
    offers: np.ndarray  # OFFER: room for those of one tier
    step_h: float
    by_rank: bool  # Whether storages go by their priority, not by time-to-go.
    plants_run: bool  # Whether any storage is a plant that runs ahead of the others.
    calls_early: bool  # Whether any demand response is called before storage.
    neighbours: int  # How many regions are external.
    has_drawn: bool  # Whether any hybrid follows the history.
    away: np.ndarray  # (such a hybrid, t): whether it is on a planned outage

    def fresh(self) -> "Fleet":
        """Return a copy whose working state one thread can write to."""
        working = ("storages", "responses", "links", "regions", "offers")
        return self._replace(**{name: getattr(self, name).copy() for name in working})


class SimpleFleet(Fleet):
    """A fleet in one region, with no demand response, plant or hybrid that needs more code.

    Numba tells it apart by its class, and compiles it without the `optional` helpers.
    """


class Rows(NamedTuple):
    """Tight steps, in order of sample and time."""

    sample: np.ndarray  # (row,)
    t: np.ndarray  # (row,)
    margin_mw: np.ndarray  # (row, region)
    out: np.ndarray  # (row, word): one bit for each part that is out


class StorageOutages(NamedTuple):
    """Room for one sample's outages of storages and its days, which matter in quiet steps too."""

    chains: Chains
    lanes: Lanes
    storage_of: np.ndarray  # (stream,)
    drawn: np.ndarray  # The spells, before they are put in order of storage.
    spells: np.ndarray
    ends: np.ndarray  # Storage i's spells are spells[:, ends[i]:ends[i + 1]].
    sample: np.ndarray  # The sample's number, and its first word of outage bits.


class Episodes(NamedTuple):
    """The tight steps that can bear on a shortfall, and the quiet runs between them."""

    sample: np.ndarray  # (active,): the samples that have any, or their runs, in rising order
    first: np.ndarray  # (active + 1,): each one's first row
    t: np.ndarray  # (row,)
    margin_mw: np.ndarray  # (row, region)
    out: np.ndarray  # (row, word): one bit for each part that is out
    restart: np.ndarray  # (row,): its bridge runs from the start of the scenario
    bridge: np.ndarray  # (row,): the quiet run before it in `bridges`, or -1
    bridges: np.ndarray  # (run, storage) of BRIDGE
    counted: np.ndarray  # (row,): false outside the season, and in the lead-in of a window
    level: np.ndarray  # (active,)
    weight: np.ndarray  # (active,): 1 for a whole period
    share: np.ndarray  # (active,): of its sample's weight, if that has two runs, and otherwise 1


class Operation(NamedTuple):
    """What dispatch did in each row. Of an array with no parts in it, nothing is kept."""

    shed_mw: np.ndarray  # (row, region)
    storages: np.ndarray  # (row, storage, the MW it could give, those it gave, or the MWh after)
    responses: np.ndarray  # (row, programme, the MW it could give or those it gave)
    links: np.ndarray  # (row, link, its flow or its limit forward or back)


class Batch(NamedTuple):
    """Some perturbations as flat arrays. Number p is terms[first[p]:first[p + 1]]."""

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
    shapes: Shapes
    episodes: Episodes
    batch: Batch
    tally: Tally
