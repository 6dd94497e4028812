"""Rough nanoseconds for a sample. They come from counts, not timings, so they hold anywhere."""

from capacc.model.model import Model


def _dispatch_ns(model: Model, tight_steps: float) -> float:
    fleet = model.fleet
    return 20 * tight_steps * (1 + fleet.storages.size + fleet.responses.size + fleet.links.size)


def period_ns(model: Model, tight_steps: float) -> float:
    screening_ns = model.longest * model.fleet.regions.size / 4
    return 4 * model.room + screening_ns + _dispatch_ns(model, tight_steps)


def window_ns(model: Model, lead: int, tight_steps: float) -> float:
    spells = model.room * min((lead + 32) / model.longest, 1)
    drawing_ns = 1000 + 10 * model.chains.streams.size + 10 * spells
    return drawing_ns + 5 * max(model.storage_room - 1024, 0) + 3 * _dispatch_ns(model, tight_steps)
