"""The episodes that a question is answered from: out of the store, remembered, or drawn again."""

from collections.abc import Iterator
from typing import Any

from zict import LRU

from capacc.kernels.layout import Aim, Episodes, Rows
from capacc.model.model import Model
from capacc.model.need import Need
from capacc.sampling import windows
from capacc.sampling.episodes import find_episodes, unweighted, with_candidates
from capacc.sampling.rows import draw
from capacc.store import chunks
from capacc.store.store import Store
from capacc.system import identity

WINDOWS_AT_ONCE = 2048
REMEMBERED_BYTES = 128 << 20


def size_of(arrays: Rows | Episodes) -> int:
    return sum(array.nbytes for array in arrays)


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
        rows = chunks.read_rows(store, samples)
        episodes = find_episodes(model, settings.seed, rows, need)
        if 8 * size_of(episodes) < size_of(rows):
            _remembered[key] = episodes
    return episodes


def drawn_episodes(
    model: Model, seed: int, samples: range, need: Need, aim: Aim | None = None
) -> Iterator[tuple[range, Episodes]]:
    """Of whole periods, or with an aim, of windows."""
    screen = model.screen(need)
    if aim is None:
        for part, rows in draw(model, screen, seed, samples):
            yield part, find_episodes(model, seed, rows, need)
        return
    drawing = windows.Drawing(model, screen, aim, seed, need)
    at_once = 64 if need.every_step else WINDOWS_AT_ONCE
    for at in range(0, len(samples), at_once):
        part = samples[at : at + at_once]
        yield part, windows.weighted(model, aim, seed, *drawing.settle(part))


def episodes_of(
    store: Store, model: Model, samples: range, need: Need, aim: Aim | None = None
) -> Iterator[tuple[range, Episodes]]:
    """For samples of one chunk. If the store does not cover the need, they are drawn again.

    So they are for an `aim` that takes the place of the store's own.
    """
    seed = store.settings.seed
    if aim is not None or not chunks.stored_need(store).covers(need):
        yield from drawn_episodes(model, seed, samples, need, aim or chunks.stored_aim(store))
    elif aim := chunks.stored_aim(store):
        rows, marks, drawn = chunks.read_windows(store, samples)
        rows = with_candidates(model, seed, rows)
        yield samples, windows.weighted(model, aim, seed, rows, marks, drawn)
    elif store.settings.keeps_episodes:
        rows, marks = chunks.read_episodes(store, samples)
        yield samples, unweighted(model, seed, with_candidates(model, seed, rows), marks)
    else:
        yield samples, _stored_episodes(store, model, samples, need)
