"""The episodes that a question is answered from: out of the store, remembered, or drawn again."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numcodecs import LZ4
from zict import LRU

from capacc.caching import key_of
from capacc.engine.kernels.layout import BRIDGE, Episodes
from capacc.engine.model.model import Model
from capacc.engine.model.need import Need
from capacc.samples.store import chunks
from capacc.samples.store.store import Store
from capacc.system import identity

REMEMBERED_BYTES = 128 << 20
"""Each process keeps about as much as one running task takes."""

FIRST_WINDOWS = 4096
"""Side figures seldom use more windows than these, and use them several times."""

WORTH_REMEMBERING = 8
"""If the stored steps are this many times the episodes, finding those is most of the work."""


def size_of(arrays: Iterable[np.ndarray]) -> int:
    return sum(array.nbytes for array in arrays)


class Held(NamedTuple):
    """Episodes in memory. With many storages, their bridges take most room and are compressed."""

    samples: range
    episodes: Episodes
    bridges: bytes | None  # Compressed, in place of those of the episodes.
    runs: int  # The count of rows of the bridges.

    @staticmethod
    def of(samples: range, episodes: Episodes) -> "Held":
        bridges = episodes.bridges
        if 2 * bridges.nbytes < size_of(episodes) or not bridges.size:
            return Held(samples, episodes, None, len(bridges))
        rest = episodes._replace(bridges=bridges[:0].copy())
        return Held(samples, rest, LZ4().encode(bridges.view(np.uint8)), len(bridges))

    @property
    def size(self) -> int:
        return size_of(self.episodes) + len(self.bridges or b"")

    def opened(self) -> tuple[range, Episodes]:
        if self.bridges is None:
            return self.samples, self.episodes
        bridges = np.empty((self.runs, self.episodes.bridges.shape[1]), BRIDGE)
        LZ4().decode(self.bridges, bridges.view(np.uint8))
        return self.samples, self.episodes._replace(bridges=bridges)


_remembered: LRU[Any, list[Held]] = LRU(
    REMEMBERED_BYTES, {}, weight=lambda _, x: sum(each.size for each in x) + 4096
)


def episodes_of(
    store: Store, model: Model, samples: range, need: Need
) -> Iterable[tuple[range, Episodes]]:
    """Return the episodes of some samples of one chunk. They are drawn again if need be.

    Where few tight steps lead to a shortfall, finding those is most of a question's work. So they
    are remembered for the next question. So are the first windows that are drawn again, which all
    side figures use. They cover an equal need only: a larger one would be as right, but its sums
    would round differently, and the last bit of a result would depend on who remembered what.
    """
    key = key_of(
        store.settings.token,
        identity.fingerprint(model.system),
        samples.start,
        samples.stop,
        need.key,
    )
    if (held := _remembered.get(key)) is not None:
        return map(Held.opened, held)
    sampler = chunks.stored_sampler(store)
    if chunks.stored_need(store).covers(need):
        arrays = chunks.read_arrays(store, samples)
        slices = [(samples, sampler.from_store(model, samples, need, arrays))]
        if WORTH_REMEMBERING * size_of(slices[0][1]) >= size_of(arrays.values()):
            return slices
    elif sampler.is_weighted and samples.stop <= FIRST_WINDOWS and not need.every_step:
        slices = list(sampler.episodes(model, samples, need))
    else:
        return sampler.episodes(model, samples, need)
    _remembered[key] = [Held.of(*each) for each in slices]
    return slices
