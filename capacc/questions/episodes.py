"""The episodes that a question is answered from: out of the store, remembered, or drawn again."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numcodecs import LZ4
from zict import LRU

from capacc.kernels.layout import BRIDGE, Episodes
from capacc.model.model import Model
from capacc.model.need import Need
from capacc.store import chunks
from capacc.store.store import Store
from capacc.system import identity

REMEMBERED_BYTES = 128 << 20


def size_of(arrays: Iterable[np.ndarray]) -> int:
    return sum(array.nbytes for array in arrays)


class Held(NamedTuple):
    """Episodes in memory. With many storages, bridges are most of them, and are much alike."""

    samples: range
    episodes: Episodes
    bridges: bytes | None  # Compressed, in place of those of the episodes.
    runs: int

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


_remembered: LRU[Any, Episodes] = LRU(REMEMBERED_BYTES, {}, weight=lambda _, x: size_of(x) + 4096)


def _stored_episodes(store: Store, model: Model, samples: range, need: Need) -> Episodes:
    """Where few tight steps lead to a shortfall, finding those is most of a question's work.

    So they are remembered for the next question, which is cheap for the same reason. They cover
    an equal need only: a larger one would be as right, but its sums would round differently, and
    the last bit of a result would depend on which worker remembered what.
    """
    settings = store.settings
    key = (settings.token, identity.fingerprint(model.system), samples, need.key)
    if (episodes := _remembered.get(key)) is None:
        arrays = chunks.read_arrays(store, samples)
        episodes = chunks.stored_sampler(store).from_store(model, samples, need, arrays)
        if 8 * size_of(episodes) < size_of(arrays.values()):
            _remembered[key] = episodes
    return episodes


def episodes_of(
    store: Store, model: Model, samples: range, need: Need
) -> Iterator[tuple[range, Episodes]]:
    """For samples of one chunk. If the store does not cover the need, they are drawn again."""
    if chunks.stored_need(store).covers(need):
        yield samples, _stored_episodes(store, model, samples, need)
    else:
        yield from chunks.stored_sampler(store).episodes(model, samples, need)
