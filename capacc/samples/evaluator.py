"""Ask questions of every chunk of a baseline, and merge the answers."""

import itertools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, NamedTuple, TypeVar

import dask
import numpy as np
from dask.delayed import Delayed

from capacc.cluster import graph
from capacc.engine.evaluate import find_shortfalls, shadow_prices, shifted
from capacc.engine.kernels.layout import Episodes
from capacc.engine.model.model import Model
from capacc.engine.model.need import Need
from capacc.engine.model.smoothing import Scale, Smoothing
from capacc.engine.perturbation import NOTHING, Perturbation, as_batch, less_margin, need_of
from capacc.samples.drawing.samplers import Draws, Periods, Sampler, Windows
from capacc.samples.episodes import Held, episodes_of
from capacc.samples.focus.aiming import USUAL_WINDOWS, Aiming, aiming_of
from capacc.samples.focus.check import Check
from capacc.samples.store import chunks
from capacc.samples.store.store import Store
from capacc.samples.sums import Sums
from capacc.system import Resource
from capacc.system.demand import load_shares

T = TypeVar("T")
Slices = Iterable[tuple[range, Episodes]]
HELD_BYTES_PER_THREAD = 96 << 20
ROOM_IF_REDRAWN = 3
PILOT_SAMPLES = 256
SCALE_WINDOWS, SCALE_PERIODS = 500, 10_000  # So many tell the scale of the risk.


class _Source(NamedTuple):
    """Where a task gets its episodes."""

    store: Store
    candidates: tuple
    need: Need
    redrawn: Sampler | None
    counted: np.ndarray | None = None
    injected: Perturbation = NOTHING
    smoothing: Smoothing | None = None

    @property
    def model(self) -> Model:
        return chunks.stored_model(self.store, self.candidates)

    def slices(self, samples: range) -> Slices:
        if self.redrawn:
            model = self.model if self.counted is None else self.model.counting(self.counted)
            return self.redrawn.episodes(model, samples, self.need)
        return episodes_of(self.store, self.model, samples, self.need)


def _load(source: _Source, samples: range) -> list[Held]:
    return [Held.of(*each) for each in source.slices(samples)]


def _size(chunk: list[Held]) -> int:
    return sum(each.size for each in chunk)


def _scale_sums(model: Model, _: range, episodes: Episodes) -> np.ndarray:
    """Unserved MW, their fall for each firm MW, and the count of short samples."""
    found = find_shortfalls(model, episodes)
    saved = shadow_prices(model, episodes, "pathwise").sum(axis=0) @ load_shares(model.system)
    return np.array([found.mw.sum(axis=1) @ found.weight, saved, found.opens_sample.sum()])


def _answer(
    source: _Source,
    function: Callable[..., Any],
    merge: Callable[[Any, Any], Any],
    chunk: range | list[Held],
) -> Any:
    model = source.model
    slices = source.slices(chunk) if isinstance(chunk, range) else map(Held.opened, chunk)
    if (counted := source.counted) is not None:
        slices = ((some, e._replace(counted=e.counted & counted[e.t])) for some, e in slices)
    if (terms := as_batch([source.injected]).terms).size:
        slices = ((some, shifted(model, e, terms)[1]) for some, e in slices)
    if source.smoothing:
        model = model.smoothed(source.smoothing)
    return reduce(merge, (function(model, samples, episodes) for samples, episodes in slices))


@dataclass(eq=False)
class Evaluator:
    """The first `samples` of a store, with candidates standing by at size zero."""

    store: Store
    model: Model
    samples: int
    candidates: tuple[Resource, ...] = ()
    every_step: bool = False
    every_call: bool = False
    redrawn: Sampler | None = None  # In place of the store's, whose samples are then not used.
    counted: np.ndarray | None = None  # By t: whether it counts, if only some of the system's do.
    checked: Check | None = None  # At the systems of a question that was aimed again.
    injected: Perturbation = NOTHING  # Load or firm MW that all its questions are asked on top of.
    stored: int | None = None  # How many of its samples the store has, if not all.
    sums: Sums | None = None
    held: tuple[Need, Sequence[Delayed]] | None = field(default=None, init=False)

    @property
    def sampler(self) -> Sampler:
        return self.redrawn or chunks.stored_sampler(self.store)

    @property
    def draws(self) -> Draws:
        return self.sampler.draws

    @property
    def is_aimed(self) -> bool:
        """Whether the samples serve only systems near the one that they were drawn for."""
        return isinstance(self.sampler, Windows)

    @property
    def chunks(self) -> list[range]:
        return self._chunks_from(0)

    def _chunks_from(self, first: int) -> list[range]:
        size = self.store.settings.chunk_samples
        edges = [first, *range(first - first % size + size, self.samples, size), self.samples]
        return [range(*pair) for pair in itertools.pairwise(edges) if pair[0] < pair[1]]

    def head(self, samples: int) -> "Evaluator":
        if samples >= self.samples:
            return self
        few = replace(self, samples=samples)
        whole, rest = divmod(samples, self.store.settings.chunk_samples)
        if self.held and not rest:
            few.held = self.held[0], self.held[1][:whole]
        return few

    def in_whole_chunks(self, samples: float) -> int:
        """So many or more. A head of them shares what is held, and is about as quick."""
        size = self.store.settings.chunk_samples
        return math.ceil(samples / size) * size

    def extended(self, samples: int) -> "Evaluator":
        """To more samples than the store has, which are then drawn as they are needed."""
        return replace(
            self, samples=samples, redrawn=self.sampler, stored=self.stored or self.samples
        )

    @property
    def check(self) -> Check | None:
        """Of windows, by plain samples of the systems that they were last aimed at."""
        if not isinstance(sampler := self.sampler, Windows):
            return None
        if self.checked:
            return self.checked
        aiming = aiming_of(chunks.stored_model(self.store), self.counted)
        return aiming.check(sampler, self.samples)

    @property
    def cautions(self) -> list[str]:
        if self.checked and not self.is_aimed:
            return [
                "This question moves the risk to where focused windows hardly ever draw it, as a "
                "check by plain sampling found. So it is answered from whole study periods."
            ]
        return check.cautions if (check := self.check) else []

    def aimed_at(self, points: Sequence[Perturbation]) -> "Evaluator":
        """For a question about the systems that these make, in order from one extreme to another.

        Windows are drawn afresh unless they serve those well, and give way to whole periods where
        no aim does.
        """
        if not isinstance(sampler := self.sampler, Windows):
            return self
        aiming = Aiming(self.model, points, self.counted)
        windows, check = aiming.again(sampler, max(self.samples, USUAL_WINDOWS))
        redrawn = self.redrawn if windows.aim is sampler.aim else windows
        if not check.passes:
            redrawn = Periods(sampler.seed)
        return replace(self, redrawn=redrawn, checked=aiming.check(windows, self.samples))

    def need(self, perturbations: Iterable[Perturbation] = ()) -> Need:
        """It is never less than a derivative needs, so that metrics and IPA share episodes."""
        allowance_mw = self.store.settings.allowance_mw
        least_mw = np.inf if self.every_step else min(4 * self.model.carry_step_mw, allowance_mw)
        need = need_of(self.model, [*perturbations, self.smoothed_over], allowance_mw)
        loss_mw = np.maximum(need.loss_mw, least_mw)
        charging_mw = np.maximum(need.most_mw - loss_mw, 0).max(axis=1, keepdims=True)
        loss_mw = loss_mw + need_of(self.model, [self.injected], allowance_mw).loss_mw
        calls = need.calls or self.every_call
        return replace(need, loss_mw=loss_mw, charging_mw=charging_mw, calls=calls)

    def hold(
        self, perturbations: Iterable[Perturbation], spare_mw: float = 0.0, room: float = 1.0
    ) -> None:
        """Keep in worker memory the episodes that these need, if they are small enough.

        Otherwise each round reads the store again, which bounds memory at any sample size.
        Those that must be drawn again may take more room, and also cover `spare_mw` more of loss in
        each region. A question of very many rounds may take `room` times the usual memory.
        """
        need = self.need(perturbations)
        if self._held_for(need):
            return
        self.held = None
        if self.redrawn or not chunks.stored_need(self.store).covers(need):
            need, room = replace(need, loss_mw=need.loss_mw + spare_mw), max(room, ROOM_IF_REDRAWN)
        job = graph.Job(
            _load, _Source(self.store, self.candidates, need, self.redrawn, self.counted)
        )
        each, held = self.chunks, list[Delayed]()
        first = max(PILOT_SAMPLES // len(each[0]), graph.threads())  # They tell the size of all.
        held += dask.persist(*graph.tasks("episodes", job, each[:first]), optimize_graph=False)
        size = graph.gather("episodes", graph.tasks("size", graph.Job(_size), held), operator.add)
        if size * len(each) / len(held) <= room * HELD_BYTES_PER_THREAD * graph.threads():
            held += dask.persist(*graph.tasks("episodes", job, each[first:]), optimize_graph=False)
            self.held = need, held

    def holds(self, perturbations: Iterable[Perturbation]) -> bool:
        return bool(self._held_for(self.need(perturbations)))

    def holds_in_sum(self, perturbations: Iterable[Perturbation]) -> bool:
        """Whether it would, if no line ever limited a flow."""
        return bool(self.held and self.held[0].summed.covers(self.need(perturbations).summed))

    def _held_for(self, need: Need) -> Sequence[Delayed]:
        """The held episodes if they cover the need, and otherwise none."""
        return self.held[1] if self.held and self.held[0].covers(need) else ()

    @property
    def scale(self) -> Scale:
        """From the shortfalls in the store's first samples."""
        own = Evaluator(self.store, chunks.stored_model(self.store), self.stored or self.samples)
        own, model = own.head(SCALE_WINDOWS if own.is_aimed else SCALE_PERIODS), own.model

        def measured() -> Scale:
            source = _Source(own.store, (), model.need(), None, self.counted)
            job = graph.Job(_answer, source, _scale_sums, np.add)
            mw, saved, short = graph.gather("scale", graph.tasks("scale", job, own.chunks), np.add)
            return Scale(float(mw / (saved or 1)), short / own.samples)

        key = self.store.settings.token, own.samples, self.counted is None or self.counted.tobytes()
        return model.scales.get(key, measured)

    @property
    def smoothing(self) -> Smoothing:
        """Its widths are 0 if nothing jumps."""
        if not self.model.has_jumps:
            return self.model.smoothing
        return Smoothing.of(chunks.stored_model(self.store).outage_variances, self.scale)

    @property
    def smoothed_over(self) -> Perturbation:
        """The most load with which a derivative tries a system, to find its jumps."""
        return less_margin(self.smoothing.widest_mw)

    def reduce(
        self,
        label: str,
        function: Callable[[Model, range, Episodes], T],
        perturbations: Iterable[Perturbation] = (),
        merge: Callable[[T, T], T] = operator.add,
        may_grow: bool = False,
    ) -> T:
        """Merge function(model, samples, episodes) over episodes fit for these perturbations.

        If the same `may_grow` to be asked of more samples, the result is kept, and is read-only.
        """
        need, changes = self.need(perturbations), (self.counted, self.injected, self.smoothing)
        source = _Source(self.store, self.candidates, need, self.redrawn, *changes)
        job, held = graph.Job(_answer, source, function, merge), self._held_for(need)

        def beyond(first: int) -> T:
            return graph.gather(
                label, graph.tasks(label, job, held or self._chunks_from(first)), merge
            )

        if not (may_grow and self.sums) or held or self.redrawn:
            return beyond(0)
        question = self.store.settings.token, self.candidates, need.key, changes, function
        return self.sums.up_to(self.samples, question, beyond, merge)
