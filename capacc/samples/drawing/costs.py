"""Estimate the nanoseconds that one sample takes, to size tasks and choose how to sample.

The estimates come from counts of work, not from timings, so every machine makes the same choices.
Their coefficients are rough costs of each piece of work.
"""

from capacc.engine.model.chains import SPARE_SPELLS
from capacc.engine.model.model import Model

TILTED_BIN_NS = 4000  # To weigh the hundred or so historical days of one bin under a tilt.
USUAL_REPLAYS = 10  # The metrics take one dispatch, a slope four, and any jumps as many again.


def _dispatch_ns(model: Model, tight_steps: float) -> float:
    """Return the time to dispatch so many steps once."""
    fleet = model.fleet
    parts = 1 + fleet.storages.size + fleet.responses.size + fleet.links.size
    return 20 * tight_steps * parts


def questions_ns(model: Model, rows: float) -> float:
    """Return the time that the metrics and the factors take for so many rows of episodes."""
    return USUAL_REPLAYS * _dispatch_ns(model, rows)


def _slowness(model: Model) -> float:
    """Return the mean time to draw a spell, as a multiple of that at constant rates.

    A spell takes about ten times as long if its rates vary.
    """
    streams = model.chains.streams
    varying = (streams["table"] >= 0).sum()
    return 1 + 9 * varying / max(streams.size, 1)


def period_ns(model: Model, tight_steps: float) -> float:
    """Return the time to draw, screen and dispatch a whole period with so many tight steps."""
    days = model.chains.days.table.size / model.scenarios.size
    drawing_ns = 4 * model.room * _slowness(model) + 20 * days
    screening_ns = model.longest * model.fleet.regions.size / 4
    return drawing_ns + screening_ns + _dispatch_ns(model, tight_steps)


def window_ns(model: Model, draws: float, steps: float, tight_steps: float) -> float:
    """Return the time for a window that is drawn `draws` times, over `steps` steps in all."""
    spells = model.room * steps / model.longest * (1 + _slowness(model)) / 2
    storage_spells = max(model.storage_room - SPARE_SPELLS, 0)  # Drawn from the period's start.
    each_draw_ns = 1000 + 10 * model.chains.streams.size + 5 * storage_spells
    each_draw_ns += TILTED_BIN_NS if model.system.history else 0
    return draws * each_draw_ns + 10 * spells + 3 * _dispatch_ns(model, tight_steps)
