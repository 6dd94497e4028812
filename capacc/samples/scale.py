"""The scale of the risk: the firm MW over which EUE changes by a factor of e."""

import numpy as np

from capacc.cluster import graph
from capacc.engine.evaluate import find_shortfalls, pathwise_prices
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

# A period of a very unreliable system is slow, and has many shortfalls. So the first few periods
# are taken alone, and will do if they have this many short steps.
FIRST_PERIODS = 64
ENOUGH_STEPS = 600  # That is about 200 shortfalls.


def _sums(model: Model, _: range, episodes: Episodes) -> np.ndarray:
    """Return the unserved MW, their fall for each firm MW, and the short samples and steps."""
    found = find_shortfalls(model, episodes)
    saved = pathwise_prices(model, episodes, found).sum(axis=0) @ load_shares(model.system)
    unserved_mw = found.mw.sum(axis=1) @ found.weight
    return np.array([unserved_mw, saved, found.opens_sample.sum(), found.t.size])


def measured(store: Store, available: int, counted: np.ndarray | None) -> Scale:
    """Return the scale, from the first of the samples that are available in a store."""
    model = chunks.stored_model(store)
    is_weighted = chunks.stored_sampler(store).is_weighted
    most = min(available, WINDOWS if is_weighted else PERIODS)
    source = tasks.Source(store, (), model.need(), None, counted)
    job = source.job(tasks.answer, _sums, np.add)

    def measure() -> Scale:
        size = store.settings.chunk_samples
        for count in sorted({most if is_weighted else min(FIRST_PERIODS, most), most}):
            parts = [range(start, min(start + size, count)) for start in range(0, count, size)]
            mw, saved, short, steps = graph.gather(
                "scale", graph.tasks("scale", job, parts), np.add
            )
            if steps >= ENOUGH_STEPS:
                break
        return Scale(float(mw / (saved or 1)), short / count)

    return model.scales.get((store.settings.token, most, counted), measure)
