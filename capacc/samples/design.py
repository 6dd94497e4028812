"""The settings of a new store: whole periods or windows, its headroom and the size of its chunks.

Costs come from counts, and are never timed, so that a system gets the same design anywhere.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from capacc.engine.kernels.episodes import DROP
from capacc.engine.kernels.layout import SPAN, Aim, Rows
from capacc.engine.model import workers
from capacc.engine.model.model import Model
from capacc.engine.model.need import Need
from capacc.errors import InputError, percent, whole_number
from capacc.messages import MACHINE
from capacc.options import Sampling
from capacc.samples.drawing.costs import period_ns
from capacc.samples.drawing.episodes import mark
from capacc.samples.drawing.rows import BUFFER_BYTES, draw, row_bytes
from capacc.samples.focus import pilot
from capacc.samples.focus.aiming import Aiming, aiming_of
from capacc.samples.store.aims import digest_of
from capacc.samples.store.store import Settings
from capacc.system import identity

PILOT_SAMPLES = 64
"""This many whole periods tell the mean count of tight steps well enough to size a chunk."""

ENOUGH_RSE = 0.015
"""The error that an outlook's reliability needs, by a pilot that leaves out runs of short days."""

FEWEST_PERIODS = 256
"""However often a system is short, fewer whole periods would give only a rough error."""

MARKET_NS = 1e10
"""A market draws its samples many times over, so drawing them once should take ten seconds."""

LEAST_FOR_A_MARKET = 8192
"""With fewer samples, a market's search could not first run on a part of them."""

CLEARLY_WORSE = 1.3
"""Costs are rough, so focus gives way only if it looks this many times as slow."""

MANY_TIGHT_STEPS = 1000
"""With more in a period, most are only steps in which storage cannot charge in full."""

MANY_STORAGES = 15
"""With more, each step costs so much to dispatch that fewer tight steps count as many."""

TASK_NS = (2e7, 6e8)
"""A task should far outlast its scheduling, and yet end soon enough to show progress."""

MARK_NS = 50
"""The time that it takes to decide whether one tight step belongs to an episode."""

LARGE_STORE_GB = 2
"""A store that is larger than the whole cache's usual limit is worth a warning."""

MARGIN_BYTES = {True: 40 << 20, False: 10 << 20}
"""The most that one chunk of the margin array holds. A capped one compresses, so may hold more."""


def _first_periods(model: Model, need: Need, seed: int) -> Iterator[Rows]:
    """Yield the tight steps of the first few whole periods."""
    return (rows for _, rows in draw(model, model.screen(need), seed, range(PILOT_SAMPLES)))


def _count_tight_steps(allowance_mw: float, model: Model, seed: int) -> int:
    return sum(rows.t.size for rows in _first_periods(model, model.need(allowance_mw), seed))


def _tight_steps(model: Model, allowance_mw: float, seed: int) -> float:
    """Return the mean count of tight steps in a whole period."""
    count = workers.once("pilot", partial(_count_tight_steps, allowance_mw), model, seed)
    return count / PILOT_SAMPLES


def _count_kept_steps(allowance_mw: float, model: Model, seed: int) -> int:
    need = model.need(allowance_mw)
    count = 0
    for rows in _first_periods(model, need, seed):
        is_low = rows.margin_mw.sum(axis=1) < allowance_mw
        count += int((is_low | (mark(model, seed, rows, need) != DROP)).sum())
    return count


def _kept_steps(model: Model, allowance_mw: float, seed: int) -> float:
    """Return the mean count of steps that a store of episodes keeps, or writes to its margin."""
    count = workers.once("pilot", partial(_count_kept_steps, allowance_mw), model, seed)
    return count / PILOT_SAMPLES


def _warn_if_large(model: Model, rows: float, samples: int) -> None:
    size_gb = rows * row_bytes(model) * samples / 1e9
    if rows > model.longest / 5 and size_gb > LARGE_STORE_GB:
        MACHINE.warn(
            f"{rows / model.longest:.0%} of all steps are tight, so this run is slow and its store "
            f"may take up to {size_gb:,.0f} GB. The cause is a large storage fleet, or a load "
            "too high for the units, which `capacc check` would show. Fewer --samples take less, "
            "and so may --focus."
        )


def why_not_focus(aiming: Aiming, samples: int) -> str | None:
    """Return why whole periods should be sampled in place of this many windows, if they should."""
    model = aiming.model
    if not model.is_random:
        return "nothing in this system is random"
    first = aiming.pilot
    if not first.hits:
        return "a pilot run found no shortfall to aim at"
    tight_steps = _tight_steps(model, model.default_allowance_mw, 0)
    most_ns = CLEARLY_WORSE * period_ns(model, tight_steps)
    if first.window_variance * first.window_ns > first.period_variance * most_ns:
        return "so many days are short that whole periods reach the same error sooner"
    windows, check = aiming.verdict(samples)
    if not check.passes:
        return (
            f"a check by plain sampling found about {percent(check.missed)} of the risk to be of "
            "a kind that windows hardly ever draw, however they are aimed"
        )
    each_ns = pilot.effort(model, windows.aim).ns if windows.fits else 0.0
    if check.variance * each_ns > check.period_variance * most_ns:
        return "much of the risk builds up over days, so whole periods reach the same error sooner"
    return None


def enough_samples(model: Model, most: int) -> int:
    """Return `most`, or fewer if so many days are short that slow whole periods are sampled."""
    aiming = aiming_of(model)
    if not (why_not_focus(aiming, most) and model.is_random and aiming.pilot.hits):
        return most
    enough = math.ceil(aiming.pilot.period_variance / ENOUGH_RSE**2)
    return min(max(enough, FEWEST_PERIODS), most)


def affordable_samples(model: Model, most: int) -> int:
    """Return `most`, or fewer if each sample is so slow that a market would take too long."""
    each_ns = period_ns(model, _tight_steps(model, model.default_allowance_mw, 0))
    affordable = int(MARKET_NS / each_ns) // 1024 * 1024
    return min(max(affordable, LEAST_FOR_A_MARKET), most)


def _chunk_samples(model: Model, each_ns: float, rows: float, samples: int) -> int:
    """Return the samples in a chunk: a power of two that splits even a small run into several."""
    shortest_ns, longest_ns = TASK_NS
    most = min(longest_ns / each_ns, BUFFER_BYTES / (rows * row_bytes(model)))
    if samples < 64 * most:  # Cores wait for the last chunk, which tells when there are few.
        most /= 2
    wanted = min(max(samples / 8, shortest_ns / each_ns), most)
    return 2 ** int(math.log2(max(wanted, 1)))


def _allowance_mw(model: Model, headroom_mw: float | None) -> float:
    """Return the part of the headroom that is left for perturbations, after charging."""
    charging_mw = float(model.charging_mw.sum())
    if headroom_mw is None:
        return model.default_allowance_mw
    if not charging_mw <= headroom_mw < math.inf:
        raise InputError(
            f"The headroom must be finite and cover the {charging_mw:g} MW that storage can "
            f"charge, not {headroom_mw}. For the whole margin, give --uncapped, or "
            "capped=False."
        )
    return float(headroom_mw - charging_mw)


class _Sample(NamedTuple):
    """What one sample of a new store is expected to take."""

    steps: int  # Of the margin array.
    rows: float  # The steps that are kept.
    ns: float
    low_cap_mw: float | None = None  # The cap of the margin, if only episodes are kept.


def _window(model: Model, aim: Aim) -> _Sample:
    day_steps = int((aim.cells["end"] - aim.cells["first"]).max())
    effort = pilot.effort(model, aim)
    steps = min(aim.lead + SPAN - 1 + day_steps, model.longest)
    return _Sample(steps, effort.tight_steps / 2 + 1, effort.ns)


def _period(model: Model, samples: int, options: Sampling, allowance_mw: float) -> _Sample:
    rows = _tight_steps(model, allowance_mw, options.seed) + 1
    storages = model.fleet.storages.size
    has_many = rows * max(storages / MANY_STORAGES, 1) > MANY_TIGHT_STEPS
    if has_many and options.capped and storages:
        kept = _kept_steps(model, allowance_mw, options.seed) + 1
        return _Sample(model.longest, kept, period_ns(model, kept) + MARK_NS * rows, allowance_mw)
    if options.chunk_samples is None:
        _warn_if_large(model, rows - 1, samples)
    return _Sample(model.longest, rows, period_ns(model, rows))


def settings_for(model: Model, samples: int, options: Sampling, aim: Aim | None) -> Settings:
    """Return the settings of a new store. If there is an aim, its samples are windows."""
    allowance_mw = _allowance_mw(model, options.headroom_mw)
    each = _period(model, samples, options, allowance_mw) if aim is None else _window(model, aim)
    if options.focus:  # Also where it gave way to whole periods, a precision may add many.
        samples = max(samples, min(int(TASK_NS[1] / each.ns), 8 * samples))
    size = options.chunk_samples
    if size is None:
        size = _chunk_samples(model, each.ns, each.rows, samples)
    size = whole_number("chunk_samples", size, 1, 1 << 22)
    # The chunks of the margin array must divide those of the samples.
    most = max(MARGIN_BYTES[bool(options.capped)] // (8 * each.steps), 1)
    margin_samples = next(n for n in range(min(most, size), 0, -1) if size % n == 0)
    return Settings(
        identity.fingerprint(model.system),
        options.seed,
        allowance_mw,
        float(model.charging_mw.sum()) + allowance_mw,
        options.capped,
        size,
        margin_samples,
        each.steps,
        None if aim is None else digest_of(aim),
        each.low_cap_mw,
        packed=True,
    )
