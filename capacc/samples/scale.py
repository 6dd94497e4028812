"""The scale of the risk: the firm MW over which EUE changes by a factor of e."""

import numpy as np

from capacc.cluster import graph
from capacc.engine.evaluate import find_shortfalls, shadow_prices
from capacc.engine.kernels.layout import Episodes
from capacc.engine.model.model import Model
from capacc.engine.model.smoothing import Scale
from capacc.samples import tasks
from capacc.samples.store import chunks
from capacc.samples.store.store import Store
from capacc.system.demand import load_shares

# The scale only sets widths of smoothing, so a few hundred shortfalls tell it well enough. It is
# always taken from the same first samples, so that adding more does not change those widths.
WINDOWS = 500  # Most of them are short.
PERIODS = 10_000  # A few percent of them are.


def _sums(model: Model, _: range, episodes: Episodes) -> np.ndarray:
    """Return the unserved MW, their fall for each firm MW, and the count of short samples."""
    found = find_shortfalls(model, episodes)
    saved = shadow_prices(model, episodes, "pathwise").sum(axis=0) @ load_shares(model.system)
    return np.array([found.mw.sum(axis=1) @ found.weight, saved, found.opens_sample.sum()])


def measured(store: Store, available: int, counted: np.ndarray | None) -> Scale:
    """Return the scale, from the first of the samples that are available in a store."""
    model = chunks.stored_model(store)
    count = min(available, WINDOWS if chunks.stored_sampler(store).is_weighted else PERIODS)

    def measure() -> Scale:
        size = store.settings.chunk_samples
        parts = [range(start, min(start + size, count)) for start in range(0, count, size)]
        source = tasks.Source(store, (), model.need(), None, counted)
        job = source.job(tasks.answer, _sums, np.add)
        mw, saved, short = graph.gather("scale", graph.tasks("scale", job, parts), np.add)
        return Scale(float(mw / (saved or 1)), short / count)

    return model.scales.get((store.settings.token, count, counted), measure)
