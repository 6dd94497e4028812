"""The episodes that a question is answered from: out of the store, remembered, or drawn again."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from zict import LRU

from capacc.kernels.episodes import KEEP, RESTART, Pessimist, gather_episodes, mark_episodes
from capacc.kernels.layout import BRIDGE, Episodes, Rows, StoreOutages
from capacc.kernels.streams import mark_outages
from capacc.model.model import Model
from capacc.model.need import Need
from capacc.store import chunks
from capacc.store.store import Store
from capacc.system import identity
from capacc.system.operation import in_service

REMEMBERED_BYTES = 128 << 20


def size_of(arrays: Rows | Episodes) -> int:
    return sum(array.nbytes for array in arrays)


_remembered: LRU[Any, Episodes] = LRU(REMEMBERED_BYTES, {}, weight=lambda _, x: size_of(x) + 4096)


def _complete(model: Model, seed: int, episodes: Episodes) -> Episodes:
    """Set the bits that only perturbations read, and that sampling therefore leaves clear."""
    bits, out = model.bits, episodes.out
    if model.chains.levels.size > 1 and episodes.sample.size:
        first, last = episodes.sample[[0, -1]].tolist()
        level = chunks.draws_of(model, seed, range(first, last + 1))[1, episodes.sample - first]
        masks = [bits.mask(bits.below_level[i + 1 :]) for i in range(model.chains.levels.size)]
        out |= np.array(masks)[np.repeat(level, np.diff(episodes.first))]
    for name in model.candidates & model.system._windows.keys():
        out[~in_service(model.system, name)[episodes.t]] |= bits.mask(bits.of(name))
    if bits.reduced:  # A unit that is out is reduced too.
        out |= (out & bits.mask(bits.out[name] for name in bits.reduced)) << np.uint64(1)
    return episodes


def find_episodes(model: Model, seed: int, rows: Rows, need: Need) -> Episodes:
    key = np.uint64(seed)
    more_words = model.bits.words - model.bits.stored_words
    if more_words or model.candidate_chains.streams.size:
        rows = rows._replace(out=np.pad(rows.out, ((0, 0), (0, more_words))))
        chains = model.candidate_chains._replace(seed=key)
        mark_outages(
            chains, chunks.spell_buffer(model.candidate_room), rows.sample, rows.t, rows.out
        )
    chains, stores = model.store_chains._replace(seed=key), model.fleet.stores.size
    room = chunks.spell_buffer(model.store_room), np.zeros(stores + 1, np.int64)
    inputs = (
        model.fleet.fresh(),
        StoreOutages(chains, model.stream_of_store, *room),
        model.steps,
        rows,
    )
    if need.every_step:
        marks = np.where(np.diff(rows.sample, prepend=-1), RESTART, KEEP).astype(np.uint8)
    else:
        state = np.empty(stores), np.empty(stores, BRIDGE)
        run = Pessimist(need.loss_mw, need.debt_steps > 0, need.calls, need.any_start, *state)
        marks = mark_episodes(*inputs, run)
    return _complete(model, seed, gather_episodes(*inputs, marks))


def _stored_episodes(store: Store, model: Model, samples: range, need: Need) -> Episodes:
    """Where few tight steps lead to a shortfall, finding those is most of a question's work.

    So they are remembered for the next question, which is cheap for the same reason. They cover
    an equal need only: a larger one would be as right, but its sums would round differently, and
    the last bit of a result would depend on which worker remembered what.
    """
    settings = store.settings
    key = (settings.token, identity.fingerprint(model.system), samples, need.key)
    if (episodes := _remembered.get(key)) is None:
        rows = chunks.within(
            chunks.read_rows(store, samples.start // settings.chunk_samples), samples
        )
        episodes = find_episodes(model, settings.seed, rows, need)
        if 8 * size_of(episodes) < size_of(rows):
            _remembered[key] = episodes
    return episodes


def drawn_episodes(
    model: Model, seed: int, samples: range, need: Need
) -> Iterator[tuple[range, Episodes]]:
    for part, rows in chunks.draw(model, model.screen(need), seed, samples.start, samples.stop):
        yield part, find_episodes(model, seed, rows, need)


def episodes_of(
    store: Store, model: Model, samples: range, need: Need
) -> Iterator[tuple[range, Episodes]]:
    """For samples of one chunk. If the store does not cover the need, they are drawn again."""
    if chunks.stored_need(store).covers(need):
        yield samples, _stored_episodes(store, model, samples, need)
    else:
        yield from drawn_episodes(model, store.settings.seed, samples, need)
