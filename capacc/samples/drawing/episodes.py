"""From tight steps to episodes, by the bounding run."""

from typing import Any

import numpy as np

from capacc.engine.kernels.episodes import (
    DROP,
    KEEP,
    RESTART,
    BoundingRun,
    gather_episodes,
    mark_episodes,
)
from capacc.engine.kernels.layout import BRIDGE, Episodes, Rows, StorageOutages
from capacc.engine.kernels.streams import make_lanes, mark_outages
from capacc.engine.model.model import Model
from capacc.engine.model.need import Need
from capacc.samples.drawing.rows import draws_of, spell_buffer
from capacc.system.description import maintenance_of
from capacc.system.operation import in_service

WHOLE_PERIODS = (0, np.zeros((0, 2), np.int64))


def with_candidates(model: Model, seed: int, rows: Rows) -> Rows:
    """With room for all of the model's bits, and those of its candidates' outages set."""
    more_words = model.bits.words - model.bits.stored_words
    if more_words or model.candidate_chains.streams.size:
        rows = rows._replace(out=np.pad(rows.out, ((0, 0), (0, more_words))))
        chains = model.candidate_chains._replace(seed=np.uint64(seed))
        mark_outages(chains, spell_buffer(model.candidate_room), model.steps, rows)
    return rows


def _inputs(model: Model, seed: int, rows: Rows) -> tuple[Any, StorageOutages, np.ndarray, Rows]:
    chains = model.storage_chains._replace(seed=np.uint64(seed))
    outages = StorageOutages(
        chains,
        make_lanes(chains.streams),
        model.storage_of_stream,
        spell_buffer(model.storage_room),
        spell_buffer(model.storage_room),
        np.zeros(model.fleet.storages.size + 2, np.int64),
    )
    return model.fleet.fresh(), outages, model.steps, rows


def mark(
    model: Model,
    seed: int,
    rows: Rows,
    need: Need,
    windows: tuple[int, np.ndarray] = WHOLE_PERIODS,
    is_gauged: bool = True,
) -> np.ndarray:
    """Whether each row is dropped, kept, or begins an episode.

    For windows, `windows` has the first sample, and then for each its first row and the first row
    that counts.
    """
    if need.every_step:
        return np.where(np.diff(rows.sample, prepend=-1), RESTART, KEEP).astype(np.uint8)
    gauge = model.gauge._replace(
        plain=model.gauge.plain.copy(), passable=np.empty(model.longest * is_gauged, bool)
    )
    state = (
        np.empty(model.fleet.storages.size),
        np.empty(model.fleet.storages.size, BRIDGE),
        np.empty((model.fleet.responses.size, 2), np.int64),
        np.empty(model.longest, bool),
        gauge,
    )
    needed = need.loss_mw, need.most_mw, need.debt_steps, need.calls, need.any_start
    fleet, outages, steps, _ = _inputs(model, seed, rows)
    fleet.regions["sink_mw"] = need.charging_mw[:, 0]
    return mark_episodes(fleet, outages, steps, rows, BoundingRun(*needed, *state, *windows))


def gather(model: Model, seed: int, rows: Rows, marks: np.ndarray) -> Episodes:
    return gather_episodes(*_inputs(model, seed, rows), marks)


def narrow(model: Model, seed: int, episodes: Episodes, need: Need) -> Episodes:
    """For a lesser need, or for one of the changed systems that the episodes were kept for.

    The steps that they leave out are as good as quiet, so their own stand for all the tight ones.
    """
    if not episodes.sample.size:
        return episodes
    sample, first = np.repeat(episodes.sample, np.diff(episodes.first)), episodes.sample[0]
    rows = Rows(sample, episodes.t, episodes.margin_mw, episodes.out)
    spans = np.zeros((sample[-1] + 1 - first, 2), np.int64)
    counted_t = np.where(episodes.counted, episodes.t, model.steps.size)
    spans[episodes.sample - first, 1] = np.minimum.reduceat(counted_t, episodes.first[:-1]) - 1
    # The gauge knows the storages only at their given sizes.
    marks = mark(model, seed, rows, need, (first, spans), is_gauged=False)
    found = gather(model, seed, rows, marks)
    at = episodes.sample.searchsorted(found.sample)
    labels = {"level": episodes.level[at], "weight": episodes.weight[at]}
    return found._replace(counted=episodes.counted[marks != DROP], **labels)


def repeated(episodes: Episodes, active: np.ndarray) -> Episodes:
    """Copies of these active samples, in this order."""
    starts, lengths = episodes.first[active], np.diff(episodes.first)[active]
    first = np.r_[0, np.cumsum(lengths)]
    rows = np.arange(first[-1]) + np.repeat(starts - first[:-1], lengths)
    taken = dict.fromkeys(("t", "margin_mw", "out", "restart", "bridge", "counted"), rows)
    taken |= dict.fromkeys(("sample", "level", "weight"), active)
    columns = {name: getattr(episodes, name).take(at, axis=0) for name, at in taken.items()}
    return episodes._replace(first=first, **columns)


def complete(model: Model, episodes: Episodes) -> Episodes:
    """Set the bits that only perturbations read, and that sampling therefore leaves clear."""
    bits, out = model.bits, episodes.out
    if (levels := model.chains.levels.size) > 1:
        masks = np.array([bits.mask(bits.below_level[i + 1 :]) for i in range(levels)])
        out |= masks[np.repeat(episodes.level, np.diff(episodes.first))]
    for name in model.candidates & maintenance_of(model.system).keys():
        out[~in_service(model.system, name)[episodes.t]] |= bits.mask(bits.of(name))
    if bits.reduced:  # A unit that is out is reduced too.
        out |= (out & bits.mask(bits.out[name] for name in bits.reduced)) << np.uint64(1)
    return episodes


def find_episodes(model: Model, seed: int, rows: Rows, need: Need) -> Episodes:
    """In whole periods."""
    rows = with_candidates(model, seed, rows)
    return unweighted(model, seed, rows, mark(model, seed, rows, need))


def unweighted(model: Model, seed: int, rows: Rows, marks: np.ndarray) -> Episodes:
    episodes = gather(model, seed, rows, marks)
    if model.chains.levels.size > 1 and episodes.sample.size:
        first, last = episodes.sample[[0, -1]].tolist()
        episodes.level[:] = draws_of(model, seed, range(first, last + 1))[
            1, episodes.sample - first
        ]
    return complete(model, episodes)


def narrowed(model: Model, seed: int, episodes: Episodes) -> Episodes:
    """Only what can bear on a slope of this system, out of episodes that were kept for more."""
    loss_mw = np.maximum(model.smoothing.widest_mw, 4 * model.carry_step_mw)
    return narrow(model, seed, episodes, model.need(loss_mw[:, None]))
