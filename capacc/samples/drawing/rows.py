"""Draw the tight steps of whole study periods, and slice and join the Rows that hold them."""

from collections.abc import Iterable, Iterator

import numpy as np

from capacc.engine.kernels import layout
from capacc.engine.kernels.layout import Rows
from capacc.engine.kernels.sampling import Work, make_work, sample_rows
from capacc.engine.kernels.streams import make_lanes, pick_all
from capacc.engine.model.model import Model

# Rows are drawn in slices of about this size, which bounds the memory of each thread.
BUFFER_BYTES = 32 << 20


def row_bytes(model: Model) -> int:
    """Return the size of one row: its sample and step, a margin by region, and its outage words."""
    return 12 + 8 * (len(model.system.regions) + model.bits.stored_words)


def spell_buffer(room: int) -> np.ndarray:
    """Allocate room for so many outage spells, as (stream, start or end; spell)."""
    return np.empty((3, room), np.int32)


def workspace(model: Model, seed: int) -> tuple[layout.Chains, Work]:
    """Return the model's chains with this seed, and new working arrays for one thread."""
    chains = model.chains._replace(seed=np.uint64(seed))
    return chains, make_work(chains, model.fleet.fresh(), spell_buffer(2 * model.room))


def row_buffer(model: Model, samples: int) -> Rows:
    """Allocate rows for so many samples or for one slice, and always for one whole period."""
    slice_rows = BUFFER_BYTES // row_bytes(model) + model.longest
    size = min(slice_rows, samples * model.longest) + 1
    return Rows(
        np.empty(size, np.int64),
        np.empty(size, np.int32),
        np.empty((size, model.fleet.regions.size)),
        np.empty((size, model.bits.stored_words), np.uint64),
    )


def taken(rows: Rows, which: slice | np.ndarray) -> Rows:
    """Return a slice of the rows, or the rows at some positions."""
    if isinstance(which, slice):
        return Rows(*(array[which] for array in rows))
    return Rows(*(array.take(which, axis=0) for array in rows))


def joined(some: Iterable[Rows]) -> Rows:
    """Return several sets of rows as one, in order."""
    parts = list(some)
    if len(parts) == 1:
        return parts[0]
    return Rows(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


def within(rows: Rows, samples: range) -> Rows:
    """Return the rows that belong to these samples."""
    first, end = np.searchsorted(rows.sample, (samples.start, samples.stop))
    return taken(rows, slice(first, end))


def draw(
    model: Model, screen: layout.Screen, seed: int, samples: range
) -> Iterator[tuple[range, Rows]]:
    """Yield (samples, their tight steps), in as many slices as memory calls for."""
    chains, work = workspace(model, seed)
    first = samples.start
    lanes = make_lanes(chains.streams)
    while first < samples.stop:
        rows = row_buffer(model, len(samples))
        end, count = sample_rows(chains, screen, lanes, work, first, samples.stop, rows)
        yield range(first, end), taken(rows, slice(count))
        first = end


def draws_of(model: Model, seed: int, samples: range) -> np.ndarray:
    """Return two rows: each sample's scenario, and its load level."""
    return pick_all(model.chains._replace(seed=np.uint64(seed)), samples.start, len(samples))
