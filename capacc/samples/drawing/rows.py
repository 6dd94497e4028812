"""The tight steps of whole study periods."""

from collections.abc import Iterable, Iterator

import numpy as np

from capacc.engine.kernels import layout
from capacc.engine.kernels.layout import Rows
from capacc.engine.kernels.sampling import Work, make_work, sample_rows
from capacc.engine.kernels.streams import make_lanes, pick_all
from capacc.engine.model.model import Model

BUFFER_BYTES = 32 << 20


def row_bytes(model: Model) -> int:
    return 12 + 8 * (len(model.system.regions) + model.bits.stored_words)


def spell_buffer(room: int) -> np.ndarray:
    return np.empty((3, room), np.int32)


def workspace(model: Model, seed: int) -> tuple[layout.Chains, Work]:
    chains = model.chains._replace(seed=np.uint64(seed))
    return chains, make_work(chains, model.fleet.fresh(), spell_buffer(2 * model.room))


def row_buffer(model: Model, samples: int) -> Rows:
    size = min(BUFFER_BYTES // row_bytes(model) + model.longest, samples * model.longest) + 1
    return Rows(
        np.empty(size, np.int64),
        np.empty(size, np.int32),
        np.empty((size, model.fleet.regions.size)),
        np.empty((size, model.bits.stored_words), np.uint64),
    )


def taken(rows: Rows, which: slice | np.ndarray) -> Rows:
    """A slice of them, or those at some positions."""
    if isinstance(which, slice):
        return Rows(*(array[which] for array in rows))
    return Rows(*(array.take(which, axis=0) for array in rows))


def joined(some: Iterable[Rows]) -> Rows:
    parts = list(some)
    return parts[0] if len(parts) == 1 else Rows(*map(np.concatenate, zip(*parts, strict=True)))


def within(rows: Rows, samples: range) -> Rows:
    return taken(rows, slice(*np.searchsorted(rows.sample, (samples.start, samples.stop))))


def draw(
    model: Model, screen: layout.Screen, seed: int, samples: range
) -> Iterator[tuple[range, Rows]]:
    """In as many slices as memory calls for."""
    (chains, work), first = workspace(model, seed), samples.start
    lanes = make_lanes(chains.streams)
    while first < samples.stop:
        rows = row_buffer(model, len(samples))
        end, count = sample_rows(chains, screen, lanes, work, first, samples.stop, rows)
        yield range(first, end), taken(rows, slice(count))
        first = end


def draws_of(model: Model, seed: int, samples: range) -> np.ndarray:
    """Each sample's scenario, and under that its load level."""
    return pick_all(model.chains._replace(seed=np.uint64(seed)), samples.start, len(samples))
