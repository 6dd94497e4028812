"""Cut the tight steps of some samples down to their episodes.

A step is *tight* if it lacks the headroom that a Need asks for. An *episode* is a stretch of tight
steps that leads up to a possible shortfall. `mark` finds them by the bounding run of
engine/kernels/episodes.py, and `gather` packs them for replay.
"""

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
from capacc.engine.kernels.layout import BRIDGE, NEXT_RUN, Episodes, Rows, StorageOutages
from capacc.engine.kernels.streams import make_lanes, mark_outages
from capacc.engine.model.model import Model
from capacc.engine.model.need import Need
from capacc.samples.drawing.rows import draws_of, spell_buffer
from capacc.system.description import maintenance_of
from capacc.system.operation import in_service

# The argument `windows` of `mark`, for samples that are not windows.
WHOLE_PERIODS = np.zeros((0, 2), np.int64)


def with_candidates(model: Model, seed: int, rows: Rows) -> Rows:
    """Return the rows with room for all the model's bits, and with its candidates' outages set."""
    more_words = model.bits.words - model.bits.stored_words
    if more_words or model.candidate_chains.streams.size:
        rows = rows._replace(out=np.pad(rows.out, ((0, 0), (0, more_words))))
        chains = model.candidate_chains._replace(seed=np.uint64(seed))
        mark_outages(chains, spell_buffer(model.candidate_room), model.steps, rows)
    return rows


def _inputs(model: Model, seed: int, rows: Rows) -> tuple[Any, StorageOutages, np.ndarray, Rows]:
    """Return the arguments that both episode kernels begin with, in new arrays for this thread."""
    chains = model.storage_chains._replace(seed=np.uint64(seed))
    outages = StorageOutages(
        chains=chains,
        lanes=make_lanes(chains.streams),
        storage_of=model.storage_of_stream,
        drawn=spell_buffer(model.storage_room),
        spells=spell_buffer(model.storage_room),
        ends=np.zeros(model.fleet.storages.size + 2, np.int64),
        sample=np.zeros(2, np.int64),
    )
    return model.fleet.fresh(), outages, model.steps, rows


def mark(
    model: Model,
    seed: int,
    rows: Rows,
    need: Need,
    windows: np.ndarray = WHOLE_PERIODS,
    is_gauged: bool = True,
) -> np.ndarray:
    """Return for each row whether to drop it (DROP), keep it (KEEP) or begin an episode (RESTART).

    If the samples are windows, `windows` has a line for each that has rows: the step from which its
    past is known, and the first step that counts. A window that is too short to be judged gets one
    mark, UNKNOWN or UNCOUNTED. `is_gauged` allows the quick proof of safety in
    engine/kernels/safety.py.
    """
    if need.every_step:
        opens_sample = np.diff(rows.sample, prepend=-1) != 0
        return np.where(opens_sample, RESTART, KEEP).astype(np.uint8)
    fleet, outages, steps, _ = _inputs(model, seed, rows)
    fleet.regions["sink_mw"] = need.charging_mw[:, 0]
    passable = np.empty(model.longest if is_gauged else 0, bool)
    run = BoundingRun(
        loss_mw=need.loss_mw,
        with_sinks_mw=need.most_mw,
        debt_steps=need.debt_steps,
        every_call=need.calls,
        any_start=need.any_start,
        rest_mwh=np.empty(fleet.storages.size),
        bridges=np.empty(fleet.storages.size, BRIDGE),
        calls=np.empty((fleet.responses.size, 2), np.int64),
        spills=np.empty(model.longest, bool),
        gauge=model.gauge._replace(plain=model.gauge.plain.copy(), passable=passable),
        windows=windows,
    )
    return mark_episodes(fleet, outages, steps, rows, run)


def gather(model: Model, seed: int, rows: Rows, marks: np.ndarray) -> Episodes:
    """Pack the rows that are not dropped into episodes, with bridges over the steps between."""
    return gather_episodes(*_inputs(model, seed, rows), marks)


def narrow(model: Model, seed: int, episodes: Episodes, need: Need) -> Episodes:
    """Cut episodes down further, for a lesser need or for a changed system that they cover.

    The steps that the episodes leave out are as good as quiet, so their own rows can stand for all
    the tight ones.
    """
    if not episodes.sample.size:
        return episodes
    sample = np.repeat(episodes.sample, np.diff(episodes.first))
    rows = Rows(sample, episodes.t, episodes.margin_mw, episodes.out)
    # Each sample is marked as a window that begins with its scenario, and counts from the step
    # before its first counted row.
    counted_t = np.where(episodes.counted, episodes.t, model.steps.size)
    first_counted_t = np.minimum.reduceat(counted_t, episodes.first[:-1])
    windows = np.column_stack([np.zeros(first_counted_t.size, np.int64), first_counted_t - 1])
    # The gauge knows the storages only at their given sizes.
    marks = mark(model, seed, rows, need, windows, is_gauged=False)
    found = gather(model, seed, rows, marks)
    at = episodes.sample.searchsorted(found.sample)
    return found._replace(
        counted=episodes.counted[marks != DROP],
        level=episodes.level[at],
        weight=episodes.weight[at],
        share=episodes.share[at],
    )


def stretches(
    episodes: Episodes, position: np.ndarray, starts: np.ndarray, ends: np.ndarray
) -> tuple[Episodes, np.ndarray]:
    """Return each of these ranges of rows as an unweighted sample, and the rows that were taken.

    `position` has the place in `episodes.sample` of the sample that each range is of.
    """
    lengths = ends - starts
    first = np.r_[0, np.cumsum(lengths)]
    rows = np.arange(first[-1]) + np.repeat(starts - first[:-1], lengths)
    by_row = ("t", "margin_mw", "out", "restart", "bridge", "counted")
    copies = episodes._replace(
        sample=episodes.sample[position],
        first=first,
        level=episodes.level[position],
        weight=np.ones(position.size),
        share=np.ones(position.size),
        **{name: getattr(episodes, name).take(rows, axis=0) for name in by_row},
    )
    return copies, rows


def after_easy_past(model: Model, seed: int, episodes: Episodes) -> Episodes:
    """Return the same rows, with all steps before each sample's first taken to be quiet.

    A sample may come many times.
    """
    lengths = np.diff(episodes.first)
    # The kernel tells samples apart by their numbers, so two in a row must not have the same.
    run = episodes.sample + np.arange(lengths.size) % 2 * NEXT_RUN
    rows = Rows(np.repeat(run, lengths), episodes.t, episodes.margin_mw, episodes.out)
    marks = np.where(episodes.restart, RESTART, KEEP).astype(np.uint8)
    marks[episodes.first[:-1]] = RESTART
    found = gather(model, seed, rows, marks)
    return episodes._replace(restart=found.restart, bridge=found.bridge, bridges=found.bridges)


def complete(model: Model, episodes: Episodes) -> Episodes:
    """Set in place the bits that only perturbations read, which sampling leaves clear.

    They tell the load level, the planned outages of candidates, and which units are reduced.
    """
    bits = model.bits
    out = episodes.out
    levels = model.chains.levels.size
    if levels > 1:
        masks = np.array([bits.mask(bits.below_level[i + 1 :]) for i in range(levels)])
        out |= masks[np.repeat(episodes.level, np.diff(episodes.first))]
    for name in model.candidates & maintenance_of(model.system).keys():
        is_away = ~in_service(model.system, name)[episodes.t]
        out[is_away] |= bits.mask(bits.of(name))
    if bits.reduced:  # A unit that is out is reduced too.
        out_bits = bits.mask(bits.out[name] for name in bits.reduced)
        out |= (out & out_bits) << np.uint64(1)
    return episodes


def find_episodes(model: Model, seed: int, rows: Rows, need: Need) -> Episodes:
    """Return the episodes of whole periods, given their tight steps."""
    rows = with_candidates(model, seed, rows)
    return unweighted(model, seed, rows, mark(model, seed, rows, need))


def unweighted(model: Model, seed: int, rows: Rows, marks: np.ndarray) -> Episodes:
    """Return the episodes of whole periods, given their tight steps and the marks of those."""
    episodes = gather(model, seed, rows, marks)
    if model.chains.levels.size > 1 and episodes.sample.size:
        first, last = episodes.sample[[0, -1]].tolist()
        _, levels = draws_of(model, seed, range(first, last + 1))
        episodes.level[:] = levels[episodes.sample - first]
    return complete(model, episodes)


def narrowed(model: Model, seed: int, episodes: Episodes) -> Episodes:
    """Cut episodes that were kept for a greater need down to what a slope of this system needs."""
    # A slope looks across the band of smoothing, and a few tiny increments past a kink.
    loss_mw = np.maximum(model.smoothing.widest_mw, 4 * model.carry_step_mw)
    return narrow(model, seed, episodes, model.need(loss_mw[:, None]))
