"""The settings of a new store: whole periods or windows, its headroom and the size of its chunks.

Costs come from counts, and are never timed, so that a system gets the same design anywhere.
"""

import math
from collections.abc import Iterator

from capacc.engine.kernels.episodes import DROP
from capacc.engine.kernels.layout import SPAN, Aim, Rows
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
ENOUGH_RSE = 0.015  # By a pilot, which leaves out that short days come together.
MARKET_NS, LEAST_FOR_A_MARKET = 1e10, 8192  # To draw its samples once; the fewest with a guide.
CLEARLY_WORSE = 1.3
CHEAP_NS = 1e7
"""For a relative variance of 1. Whole periods then reach most precisions in the time of an aim."""

MANY_TIGHT_STEPS = 1000
"""With more in a period, most are only steps in which storage cannot charge in full."""

MANY_STORAGES = 15  # With more, each step costs so much to dispatch that fewer count as many.


def _first_periods(model: Model, need: Need, seed: int) -> Iterator[Rows]:
    """The tight steps of the first few whole periods."""
    return (rows for _, rows in draw(model, model.screen(need), seed, range(PILOT_SAMPLES)))


def _tight_steps(model: Model, allowance_mw: float, seed: int) -> float:
    """The mean count in a whole period."""
    periods = _first_periods(model, model.need(allowance_mw), seed)
    return sum(rows.t.size for rows in periods) / PILOT_SAMPLES


def _kept_steps(model: Model, allowance_mw: float, seed: int) -> float:
    """Likewise, of those that a store of episodes keeps, or writes to its margin array."""
    need, count = model.need(allowance_mw), 0
    for rows in _first_periods(model, need, seed):
        is_low = rows.margin_mw.sum(axis=1) < allowance_mw
        count += int((is_low | (mark(model, seed, rows, need) != DROP)).sum())
    return count / PILOT_SAMPLES


def _warn_if_large(model: Model, rows: float, samples: int) -> None:
    size_gb = rows * row_bytes(model) * samples / 1e9
    if rows > model.longest / 5 and size_gb > 2:
        MACHINE.warn(
            f"{rows / model.longest:.0%} of all steps are tight, so this run is slow and its store "
            f"may take up to {size_gb:,.0f} GB. The cause is a large storage fleet, or a load "
            "too high for the units, which `capacc check` would show. Fewer --samples take less, "
            "and so may --focus."
        )


def why_not_focus(aiming: Aiming, samples: int) -> str | None:
    if not (model := aiming.model).is_random:
        return "nothing in this system is random"
    if not (first := aiming.pilot).hits:
        return "a pilot run found no shortfall to aim at"
    tight_steps = _tight_steps(model, model.default_allowance_mw, 0)
    most_ns = CLEARLY_WORSE * period_ns(model, tight_steps)
    if first.window_variance * first.window_ns > first.period_variance * most_ns:
        return "so many days are short that whole periods reach the same error sooner"
    if model.rations_calls and first.period_variance * most_ns < CHEAP_NS:
        return "a window would have to count the calls of its whole period, and periods are cheap"
    windows, check = aiming.verdict(samples)
    if not check.passes:
        return (
            f"a check by plain sampling found about {percent(check.missed)} of the risk to be of "
            "a kind that windows hardly ever draw, however they are aimed"
        )
    each_ns = pilot.effort(model, windows.aim).ns
    if windows.fits and check.variance * each_ns > check.period_variance * most_ns:
        return "much of the risk builds up over days, so whole periods reach the same error sooner"
    return None


def enough_samples(model: Model, most: int) -> int:
    """Fewer, if so many days are short that focus gives way to whole periods, which are slow."""
    if not (
        why_not_focus(aiming_of(model), most) and model.is_random and aiming_of(model).pilot.hits
    ):
        return most
    return min(max(math.ceil(aiming_of(model).pilot.period_variance / ENOUGH_RSE**2), 256), most)


def affordable_samples(model: Model, most: int) -> int:
    """For a market, which draws them many times over: fewer, where each is slow."""
    each_ns = period_ns(model, _tight_steps(model, model.default_allowance_mw, 0))
    return min(max(int(MARKET_NS / each_ns) // 1024 * 1024, LEAST_FOR_A_MARKET), most)


def _chunk_samples(model: Model, nanoseconds: float, rows: float, samples: int) -> int:
    """A power of two, so that a task far outlasts its scheduling and a small run still splits."""
    most = min(0.6e9 / nanoseconds, BUFFER_BYTES / (rows * row_bytes(model)))
    if samples < 64 * most:  # Cores wait for the last chunk, which tells when there are few.
        most /= 2
    wanted = min(max(samples / 8, 2e7 / nanoseconds), most)
    return 2 ** int(math.log2(max(wanted, 1)))


def _allowance_mw(model: Model, headroom_mw: float | None) -> float:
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


def settings_for(model: Model, samples: int, options: Sampling, aim: Aim | None) -> Settings:
    """With an aim, the samples are windows."""
    allowance_mw, size = _allowance_mw(model, options.headroom_mw), options.chunk_samples
    steps, low_cap_mw = model.longest, None
    if aim is not None:
        day, effort = int((aim.cells["end"] - aim.cells["first"]).max()), pilot.effort(model, aim)
        steps, rows = min(aim.lead + SPAN - 1 + day, steps), effort.tight_steps / 2 + 1
        each_ns = effort.ns
    else:
        rows = _tight_steps(model, allowance_mw, options.seed) + 1
        each_ns = period_ns(model, rows)
        storages = model.fleet.storages.size
        if (
            rows * max(storages / MANY_STORAGES, 1) > MANY_TIGHT_STEPS
            and options.capped
            and storages
        ):
            low_cap_mw, kept = allowance_mw, _kept_steps(model, allowance_mw, options.seed) + 1
            each_ns, rows = period_ns(model, kept) + 50 * rows, kept
        elif size is None:
            _warn_if_large(model, rows - 1, samples)
    if options.focus:  # Also where it gave way to whole periods, a precision may add many.
        samples = max(samples, min(int(6e8 / each_ns), 8 * samples))
    size = _chunk_samples(model, each_ns, rows, samples) if size is None else size
    size = whole_number("chunk_samples", size, 1, 1 << 22)
    most = max((40 << 20 if options.capped else 10 << 20) // (8 * steps), 1)
    return Settings(
        identity.fingerprint(model.system),
        options.seed,
        allowance_mw,
        float(model.charging_mw.sum()) + allowance_mw,
        options.capped,
        size,
        next(n for n in range(min(most, size), 0, -1) if size % n == 0),
        steps,
        None if aim is None else digest_of(aim),
        low_cap_mw,
    )
