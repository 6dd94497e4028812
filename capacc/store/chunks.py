"""What a worker does with one chunk of samples: draw it, store it and read it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from capacc.kernels import layout
from capacc.kernels.frames import sparse_frame
from capacc.kernels.layout import Rows
from capacc.kernels.sampling import sample_rows
from capacc.kernels.streams import pick_all
from capacc.model.memo import keep
from capacc.model.model import Model
from capacc.model.need import Need
from capacc.store import sealed
from capacc.store.store import Store
from capacc.system import Resource

BUFFER_BYTES = 32 << 20


def stored_model(store: Store, candidates: tuple[Resource, ...] = ()) -> Model:
    def build() -> Model:
        return Model(stored_model(store).system if candidates else store.read_system(), candidates)

    return keep((store.settings.system, candidates), build)


def stored_need(store: Store) -> Need:
    """What a store's tight steps cover. Which steps are tight does not depend on stored energy."""
    need = stored_model(store).need(store.settings.allowance_mw)
    return replace(need, any_start=True, calls=True)


def _screen(store: Store, need: Need) -> layout.Screen:
    return keep((store.settings.system, need.key), lambda: stored_model(store).screen(need))


def row_bytes(model: Model) -> int:
    return 12 + 8 * (len(model.system.regions) + model.bits.stored_words)


def spell_buffer(room: int) -> np.ndarray:
    return np.empty((3, room), np.int32)


def draw(
    model: Model, screen: layout.Screen, seed: int, first: int, last: int
) -> Iterator[tuple[range, Rows]]:
    """The tight rows of a range of samples, in as many slices as memory calls for."""
    chains, fleet = model.chains._replace(seed=np.uint64(seed)), model.fleet.fresh()
    size = min(BUFFER_BYTES // row_bytes(model) + model.longest, (last - first) * model.longest) + 1
    while first < last:
        rows = Rows(
            np.empty(size, np.int64),
            np.empty(size, np.int32),
            np.empty((size, fleet.regions.size)),
            np.empty((size, model.bits.stored_words), np.uint64),
        )
        spells = spell_buffer(2 * model.room)
        end, count = sample_rows(chains, screen, fleet, spells, first, last, rows)
        yield range(first, end), Rows(*(array[:count] for array in rows))
        first = end


def _joined(slices: Iterator[tuple[range, Rows]]) -> Rows:
    parts = [rows for _, rows in slices]
    return parts[0] if len(parts) == 1 else Rows(*map(np.concatenate, zip(*parts, strict=True)))


def within(rows: Rows, samples: range) -> Rows:
    first, last = np.searchsorted(rows.sample, (samples.start, samples.stop))
    return Rows(*(array[first:last] for array in rows))


def draws_of(model: Model, seed: int, samples: range) -> np.ndarray:
    """Each sample's scenario, and under that its load level."""
    return pick_all(model.chains._replace(seed=np.uint64(seed)), samples.start, len(samples))


def scenarios_of(model: Model, seed: int, samples: range) -> np.ndarray:
    return draws_of(model, seed, samples)[0]


def _margin_file(store: Store, samples: range) -> str:
    return f"margin/c/{samples.start // store.settings.margin_samples}/0"


def _encode_margin(store: Store, model: Model, rows: Rows, samples: range) -> bytes:
    """Capped, it is stored as the distance below the cap, so that nearly every value is zero."""
    settings = store.settings
    scenarios = model.scenarios[scenarios_of(model, settings.seed, samples)]
    if not settings.capped:
        screen = _screen(store, model.need(np.inf))
        rows = _joined(draw(model, screen, settings.seed, samples.start, samples.stop))
    sample = rows.sample - samples.start
    step, margin_mw = rows.t - scenarios["origin"][sample], rows.margin_mw.sum(axis=1)
    if not settings.capped:
        dense = np.full((len(samples), settings.steps), np.nan)
        dense[sample, step] = margin_mw
        return sealed.compress(dense)
    bits = np.minimum(margin_mw - settings.headroom_mw, 0).view(np.int64)
    return sparse_frame(sample, step, bits, scenarios["steps"].copy(), settings.steps).tobytes()


def write_chunk(store: Store, index: int) -> Rows:
    """Draw a chunk from its seed and store it. Chunks are always whole, even the last."""
    store.attributes()
    settings, model = store.settings, stored_model(store)
    screen = _screen(store, stored_need(store))
    first, last = index * settings.chunk_samples, (index + 1) * settings.chunk_samples
    rows, checksums = _joined(draw(model, screen, settings.seed, first, last)), {}
    for start in range(first, last, settings.margin_samples):
        samples = range(start, start + settings.margin_samples)
        file, data = (
            _margin_file(store, samples),
            _encode_margin(store, model, within(rows, samples), samples),
        )
        checksums[file] = sealed.put(store.path, file, data)
    name = f"tight/{index}"
    sealed.write_group(
        store.path, name, rows._asdict(), checksums, token=settings.token, index=index
    )
    return rows


def _group(store: Store, index: int) -> sealed.Group:
    group = sealed.Group(store.path, f"tight/{index}")
    if (group.attributes["token"], group.attributes["index"]) != (store.settings.token, index):
        raise sealed.Damaged(group.name)
    return group


def ensure_chunk(store: Store, index: int) -> np.ndarray:
    """Make a chunk whole. Returns a count of one under (reused, new, rebuilt)."""
    # Looked at first, so that a chunk which another run seals meanwhile is not called damaged.
    was_sealed = (store.path / f"tight/{index}" / sealed.METADATA).exists()
    try:
        _group(store, index).verify()
    except sealed.Damaged:
        write_chunk(store, index)
        return np.array([0, not was_sealed, was_sealed])
    return np.array([1, 0, 0])


def read_rows(store: Store, index: int) -> Rows:
    try:
        return Rows(**_group(store, index).arrays())
    except sealed.Damaged:
        return write_chunk(store, index)


def read_margin(store: Store, samples: range) -> np.ndarray:
    """The margin of samples that begin a file of the margin array, and stay within it."""
    settings, file = store.settings, _margin_file(store, samples)
    index = samples.start // settings.chunk_samples
    try:
        data = _group(store, index).read(file)
    except sealed.Damaged:
        write_chunk(store, index)
        data = _group(store, index).read(file)
    margin_mw = sealed.decompress(data, (settings.margin_samples, settings.steps), float)
    return margin_mw[: len(samples)] + (settings.headroom_mw if settings.capped else 0.0)
