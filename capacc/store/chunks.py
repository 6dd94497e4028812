"""What a worker does with one chunk of samples: draw it, store it and read it."""

from dataclasses import replace

import numpy as np

from capacc.kernels import layout
from capacc.kernels.episodes import DROP
from capacc.kernels.frames import sparse_frame
from capacc.kernels.layout import SPAN, Aim, Rows
from capacc.model.memo import keep
from capacc.model.model import Model
from capacc.model.need import Need
from capacc.sampling import windows
from capacc.sampling.episodes import mark
from capacc.sampling.rows import draw, draws_of, joined, taken, within
from capacc.sampling.windows import Drawing, Windows
from capacc.store import sealed
from capacc.store.store import Store
from capacc.system import Resource

DIMENSIONS = {
    **dict.fromkeys(("sample", "t", "mark"), ("row",)),
    **dict.fromkeys(("cell", "weight"), ("window",)),
    "margin_mw": ("row", "region"),
    "out": ("row", "word"),
}


def stored_model(store: Store, candidates: tuple[Resource, ...] = ()) -> Model:
    def build() -> Model:
        return Model(stored_model(store).system if candidates else store.read_system(), candidates)

    return keep((store.settings.system, candidates), build)


def stored_aim(store: Store) -> Aim | None:
    return keep(("aim", store.settings.aim), store.read_aim) if store.settings.aim else None


def stored_need(store: Store) -> Need:
    """What a store's steps cover.

    Which steps are tight does not depend on stored energy or on calls, but episodes do.
    """
    need = stored_model(store).need(store.settings.allowance_mw)
    if store.settings.keeps_episodes:
        return need
    return replace(need, any_start=True, calls=True, adds_state=True)


def _screen(store: Store, need: Need) -> layout.Screen:
    return keep((store.settings.system, need.key), lambda: stored_model(store).screen(need))


def spans_of(
    store: Store, samples: range, cell: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The row at which each sample begins in the dense arrays, and its count of steps there."""
    model, aim = stored_model(store), stored_aim(store)
    if aim is None:
        scenarios = model.scenarios[draws_of(model, store.settings.seed, samples)[0]]
        return scenarios["origin"].copy(), scenarios["steps"].copy()
    origin = model.scenarios["origin"][aim.cells["scenario"][cell]]
    begin = origin + np.maximum(aim.cells["first"][cell] - aim.lead - origin, 0) // SPAN * SPAN
    return begin, aim.cells["end"][cell] - begin


def _margin_file(store: Store, samples: range) -> str:
    return f"margin/c/{samples.start // store.settings.margin_samples}/0"


def _draw_again(store: Store, samples: range, loss_mw: float) -> Rows:
    """The steps that are tight under this loss."""
    model, aim, seed = stored_model(store), stored_aim(store), store.settings.seed
    screen = _screen(store, model.need(loss_mw))
    if aim is None:
        return joined(rows for _, rows in draw(model, screen, seed, samples))
    blank = Windows.blank(samples)
    return joined(windows.draw(model, screen, aim, seed, blank, np.arange(len(samples))))


def _encode_margin(store: Store, rows: Rows, samples: range, cell: np.ndarray | None) -> bytes:
    """Capped, it is stored as the distance below the cap, so that nearly every value is zero."""
    settings, (begin, steps) = store.settings, spans_of(store, samples, cell)
    rows = within(rows, samples) if settings.capped else _draw_again(store, samples, np.inf)
    sample = rows.sample - samples.start
    step, margin_mw = rows.t - begin[sample], rows.margin_mw.sum(axis=1)
    if not settings.capped:
        dense = np.full((len(samples), settings.steps), np.nan)
        dense[sample, step] = margin_mw
        return sealed.compress(dense)
    bits = np.minimum(margin_mw - settings.cap_mw, 0).view(np.int64)
    return sparse_frame(sample, step, bits, steps, settings.steps).tobytes()


def _draw_windows(store: Store, aim: Aim, samples: range) -> tuple[Rows, dict[str, np.ndarray]]:
    """The tight steps before any lengthening, less their bits, and the arrays of the chunk."""
    need, tight = stored_need(store), []

    def note(rows: Rows, turn: int) -> None:
        if not turn:
            tight.append(Rows(*map(np.copy, rows._replace(out=rows.out[:, :0]))))

    model = stored_model(store)
    drawing = Drawing(model, _screen(store, need), aim, store.settings.seed, need)
    rows, marks, found = drawing.settle(samples, note)
    arrays = rows._replace(out=rows.out[:, : model.bits.stored_words])._asdict()
    return joined(tight), arrays | {"mark": marks, "cell": found.cell, "weight": found.weight}


def _draw_periods(store: Store, samples: range) -> tuple[Rows, dict[str, np.ndarray]]:
    """The steps that the margin array needs, and the arrays of the chunk."""
    settings, model, need = store.settings, stored_model(store), stored_need(store)
    slices = (rows for _, rows in draw(model, _screen(store, need), settings.seed, samples))
    if not settings.keeps_episodes:
        tight = joined(slices)
        return tight, tight._asdict()
    low, kept, marks = [], [], []
    for rows in slices:
        found = mark(model, settings.seed, rows, need)
        low.append(taken(rows, np.flatnonzero(rows.margin_mw.sum(axis=1) < settings.cap_mw)))
        kept.append(taken(rows, np.flatnonzero(found != DROP)))
        marks.append(found[found != DROP])
    return joined(low), joined(kept)._asdict() | {"mark": np.concatenate(marks)}


def write_chunk(store: Store, index: int) -> dict[str, np.ndarray]:
    """Draw a chunk from its seed and store it. Chunks are always whole, even the last."""
    store.attributes()
    settings, aim = store.settings, stored_aim(store)
    chunk = range(index * settings.chunk_samples, (index + 1) * settings.chunk_samples)
    files, cell = {}, None
    if aim is None:
        tight, arrays = _draw_periods(store, chunk)
    else:
        tight, arrays = _draw_windows(store, aim, chunk)
        cell, weight = arrays["cell"], arrays["weight"]
        for name, values in (("start", spans_of(store, chunk, cell)[0]), ("weight", weight)):
            files[f"{name}/c/{index}"] = sealed.compress(values)
    checksums = {file: sealed.put(store.path, file, data) for file, data in files.items()}
    for at in range(0, len(chunk), settings.margin_samples):
        part = slice(at, at + settings.margin_samples)
        data = _encode_margin(store, tight, chunk[part], None if cell is None else cell[part])
        file = _margin_file(store, chunk[part])
        checksums[file] = sealed.put(store.path, file, data)
    owner = {"token": settings.token, "index": index}
    sealed.write_group(store.path, f"tight/{index}", arrays, DIMENSIONS, checksums, **owner)
    return arrays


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


def _arrays(store: Store, samples: range) -> dict[str, np.ndarray]:
    """Those of one chunk, cut to these samples."""
    index, offset = divmod(samples.start, store.settings.chunk_samples)
    try:
        arrays = _group(store, index).arrays()
    except sealed.Damaged:
        arrays = write_chunk(store, index)
    rows = slice(*np.searchsorted(arrays["sample"], (samples.start, samples.stop)))
    by_sample = dict.fromkeys(("cell", "weight"), slice(offset, offset + len(samples)))
    return {k: np.ascontiguousarray(x[by_sample.get(k, rows)]) for k, x in arrays.items()}


def read_rows(store: Store, samples: range) -> Rows:
    return Rows(**_arrays(store, samples))


def read_episodes(store: Store, samples: range) -> tuple[Rows, np.ndarray]:
    """The rows and their marks."""
    arrays = _arrays(store, samples)
    marks = arrays.pop("mark")
    return Rows(**arrays), marks


def read_windows(store: Store, samples: range) -> tuple[Rows, np.ndarray, Windows]:
    """As `Drawing.settle` gave them, but with each window's beginning before any lengthening."""
    arrays = _arrays(store, samples)
    marks, cell, weight = (arrays.pop(name) for name in ("mark", "cell", "weight"))
    return Rows(**arrays), marks, Windows(samples, cell, spans_of(store, samples, cell)[0], weight)


def read_margin(store: Store, samples: range) -> np.ndarray:
    """The margin of samples that begin a file of the margin array, and stay within it."""
    settings, file = store.settings, _margin_file(store, samples)
    if settings.low_cap_mw is not None:  # What lies between the two caps is drawn again.
        rows = _draw_again(store, samples, settings.allowance_mw)
        data = _encode_margin(
            replace(store, settings=replace(settings, low_cap_mw=None)), rows, samples, None
        )
        return sealed.decompress(data, (len(samples), settings.steps), float) + settings.headroom_mw
    index = samples.start // settings.chunk_samples
    try:
        data = _group(store, index).read(file)
    except sealed.Damaged:
        write_chunk(store, index)
        data = _group(store, index).read(file)
    margin_mw = sealed.decompress(data, (settings.margin_samples, settings.steps), float)
    return margin_mw[: len(samples)] + settings.cap_mw
