"""What a worker does with one chunk of samples: draw it, store it, read it, find its episodes."""

import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
from zict import LRU

from capacc.baseline import sealed
from capacc.baseline.model import Model
from capacc.baseline.need import Need
from capacc.baseline.store import Store
from capacc.kernels import layout
from capacc.kernels.episodes import KEEP, RESTART, gather_episodes, mark_episodes
from capacc.kernels.frames import sparse_frame
from capacc.kernels.layout import Episodes, Rows
from capacc.kernels.sampling import sample_rows
from capacc.kernels.streams import mark_outages, pick_scenarios
from capacc.system import Resource, System, identity

T = TypeVar("T")
BUFFER_BYTES = 32 << 20
SPARSE_BYTES = 128 << 20


def size_of(arrays: Rows | Episodes) -> int:
    return sum(array.nbytes for array in arrays)


_kept: LRU[Any, Any] = LRU(6, {})
_lock = threading.RLock()
_sparse: LRU[Any, Episodes] = LRU(SPARSE_BYTES, {}, weight=lambda _, found: size_of(found) + 4096)


def _keep(key: Any, build: Callable[[], T]) -> T:
    """Build once for each process, so that tasks need carry only a path."""
    with _lock:
        if key not in _kept:
            _kept[key] = build()
        return _kept[key]


def model_of(system: System, candidates: tuple[Resource, ...] = ()) -> Model:
    return _keep((identity.fingerprint(system), candidates), lambda: Model(system, candidates))


def stored_model(store: Store, candidates: tuple[Resource, ...] = ()) -> Model:
    def build() -> Model:
        return Model(stored_model(store).system if candidates else store.read_system(), candidates)

    return _keep((store.settings.system, candidates), build)


def stored_need(store: Store) -> Need:
    """What a store's tight steps cover. Which steps are tight does not depend on stored energy."""
    return stored_model(store).need(store.settings.allowance_mw, any_start=True)


def _screen(store: Store, need: Need) -> layout.Screen:
    return _keep((store.settings.system, need.key), lambda: stored_model(store).screen(need))


def row_bytes(model: Model) -> int:
    return 12 + 8 * (len(model.system.regions) + model.stored_words)


def _spells(room: int) -> np.ndarray:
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
            np.empty((size, model.stored_words), np.uint64),
        )
        spells = _spells(model.room)
        end, count = sample_rows(
            chains, screen, fleet.regions, fleet.links, spells, first, last, rows
        )
        yield range(first, end), Rows(*(array[:count] for array in rows))
        first = end


def _joined(slices: Iterator[tuple[range, Rows]]) -> Rows:
    parts = [rows for _, rows in slices]
    return parts[0] if len(parts) == 1 else Rows(*map(np.concatenate, zip(*parts, strict=True)))


def within(rows: Rows, samples: range) -> Rows:
    first, last = np.searchsorted(rows.sample, (samples.start, samples.stop))
    return Rows(*(array[first:last] for array in rows))


def scenarios_of(model: Model, seed: int, samples: range) -> np.ndarray:
    return pick_scenarios(model.chains._replace(seed=np.uint64(seed)), samples.start, len(samples))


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


def find_episodes(model: Model, seed: int, rows: Rows, need: Need) -> Episodes:
    key = np.uint64(seed)
    if model.candidate_chains.streams.size:
        rows = rows._replace(out=np.pad(rows.out, ((0, 0), (0, model.words - model.stored_words))))
        chains = model.candidate_chains._replace(seed=key)
        mark_outages(chains, _spells(model.candidate_room), rows.sample, rows.t, rows.out)
    chains = model.store_chains._replace(seed=key)
    inputs = (model.fleet.fresh(), chains, model.stream_of_store, _spells(model.store_room))
    if need.every_step:
        marks = np.where(np.diff(rows.sample, prepend=-1), RESTART, KEEP).astype(np.uint8)
    else:
        demands = (need.loss_mw, need.debt_steps > 0, need.any_start)
        marks = mark_episodes(*inputs, model.steps, rows, *demands)
    return gather_episodes(*inputs, model.steps, rows, marks)


def _stored_episodes(store: Store, model: Model, samples: range, need: Need) -> Episodes:
    """Where few tight steps lead to a shortfall, finding those is most of a question's work.

    So they are remembered for the next question, which is cheap for the same reason. They cover
    an equal need only: a larger one would be as right, but its sums would round differently, and
    the last bit of a result would depend on which worker remembered what.
    """
    settings = store.settings
    key = (settings.token, identity.fingerprint(model.system), samples, need.key)
    if (episodes := _sparse.get(key)) is None:
        rows = within(read_rows(store, samples.start // settings.chunk_samples), samples)
        episodes = find_episodes(model, settings.seed, rows, need)
        if 8 * size_of(episodes) < size_of(rows):
            _sparse[key] = episodes
    return episodes


def drawn_episodes(
    model: Model, seed: int, samples: range, need: Need
) -> Iterator[tuple[range, Episodes]]:
    for part, rows in draw(model, model.screen(need), seed, samples.start, samples.stop):
        yield part, find_episodes(model, seed, rows, need)


def episodes_of(
    store: Store, model: Model, samples: range, need: Need
) -> Iterator[tuple[range, Episodes]]:
    """For samples of one chunk. If the store does not cover the need, they are drawn again."""
    if stored_need(store).covers(need):
        yield samples, _stored_episodes(store, model, samples, need)
    else:
        yield from drawn_episodes(model, store.settings.seed, samples, need)
