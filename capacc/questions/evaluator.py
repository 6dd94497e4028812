"""Ask questions of every chunk of a baseline, and merge the answers."""

import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, TypeVar

import dask
import numpy as np
from dask.delayed import Delayed

from capacc.kernels.layout import Episodes
from capacc.model.model import Model
from capacc.model.need import Need
from capacc.questions import graph
from capacc.questions.episodes import drawn_episodes, episodes_of, size_of
from capacc.questions.perturbation import Perturbation, need_of
from capacc.store import chunks
from capacc.store.store import Store
from capacc.system import Resource

T = TypeVar("T")
Slices = Iterable[tuple[range, Episodes]]
HELD_BYTES_PER_THREAD = 96 << 20
TRIAL_SAMPLES = 256


def _load(store: Store, candidates: tuple, need: Need, samples: range) -> Slices:
    model = chunks.stored_model(store, candidates)
    return list(episodes_of(store, model, samples, need))


def _answer(
    store: Store,
    candidates: tuple,
    need: Need,
    function: Callable[..., Any],
    merge: Callable[[Any, Any], Any],
    chunk: range | Slices,
) -> Any:
    model = chunks.stored_model(store, candidates)
    slices = episodes_of(store, model, chunk, need) if isinstance(chunk, range) else chunk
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
    _held: tuple[Need, Sequence[Delayed]] | None = field(default=None, init=False)

    @property
    def seed(self) -> int:
        return self.store.settings.seed

    @property
    def chunks(self) -> list[range]:
        size = self.store.settings.chunk_samples
        return [range(at, min(at + size, self.samples)) for at in range(0, self.samples, size)]

    def head(self, samples: int) -> "Evaluator":
        return replace(self, samples=min(samples, self.samples))

    def need(self, perturbations: Iterable[Perturbation] = ()) -> Need:
        """It is never less than a derivative needs, so that metrics and IPA share episodes."""
        allowance_mw = self.store.settings.allowance_mw
        least_mw = np.inf if self.every_step else min(4 * self.model.carry_step_mw, allowance_mw)
        need = need_of(self.model, perturbations, allowance_mw)
        loss_mw = np.maximum(need.loss_mw, least_mw)
        return replace(need, loss_mw=loss_mw, calls=need.calls or self.every_call)

    def hold(self, perturbations: Iterable[Perturbation]) -> None:
        """Keep in worker memory the episodes that these need, if they are small enough.

        Otherwise each round reads the store again, which bounds memory at any sample size.
        """
        need, trial = self.need(perturbations), range(min(self.samples, TRIAL_SAMPLES))
        if self._held_for(need):
            return
        self._held = None
        slices = drawn_episodes(self.model, self.seed, trial, need)
        size = sum(size_of(episodes) for _, episodes in slices)
        if size * self.samples / len(trial) <= HELD_BYTES_PER_THREAD * graph.threads():
            job = graph.Job(_load, self.store, self.candidates, need)
            loads = graph.tasks("episodes", job, self.chunks)
            self._held = need, dask.persist(*loads, optimize_graph=False)

    def _held_for(self, need: Need) -> Sequence[Delayed]:
        """The held episodes if they cover the need, and otherwise none."""
        return self._held[1] if self._held and self._held[0].covers(need) else ()

    def reduce(
        self,
        label: str,
        function: Callable[[Model, range, Episodes], T],
        perturbations: Iterable[Perturbation] = (),
        merge: Callable[[T, T], T] = operator.add,
    ) -> T:
        """Merge function(model, samples, episodes) over episodes fit for these perturbations."""
        need = self.need(perturbations)
        job = graph.Job(_answer, self.store, self.candidates, need, function, merge)
        inputs = self._held_for(need) or self.chunks
        return graph.gather(label, graph.tasks(label, job, inputs), merge)
