"""Rough nanoseconds for a sample. They come from counts, not timings, so they hold anywhere."""

from capacc.engine.model.model import Model


def _dispatch_ns(model: Model, tight_steps: float) -> float:
    fleet = model.fleet
    return 20 * tight_steps * (1 + fleet.storages.size + fleet.responses.size + fleet.links.size)


def _slowness(model: Model) -> float:
    """A spell takes about ten times as long to draw if its rates vary."""
    return 1 + 9 * (model.chains.streams["table"] >= 0).sum() / max(model.chains.streams.size, 1)


def period_ns(model: Model, tight_steps: float) -> float:
    screening_ns = model.longest * model.fleet.regions.size / 4
    return 4 * model.room * _slowness(model) + screening_ns + _dispatch_ns(model, tight_steps)


def window_ns(model: Model, draws: float, steps: float, tight_steps: float) -> float:
    """For one that is drawn so many times, over so many steps in all."""
    spells = model.room * steps / model.longest * (1 + _slowness(model)) / 2
    each_ns = 1000 + 10 * model.chains.streams.size + 5 * max(model.storage_room - 1024, 0)
    return draws * each_ns + 10 * spells + 3 * _dispatch_ns(model, tight_steps)
