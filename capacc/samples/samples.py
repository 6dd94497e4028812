"""The samples of a baseline, as everything above this package sees them.

Whether they are whole periods or focused windows is settled in here. The class has these sections:

    What they are     their model, their sampler, and what a result says of them
    Other views       copies with fewer samples, with candidates, or with fewer steps that count
    Reduce            run a function over their episodes. `mean` is the usual case
    Grow              add samples
    Near              aim windows again, for a question about other systems
    The risk          the metrics and the scale of the system as it is
    Drift             carry the error of a calibration or a forecast into each mean
"""

import itertools
import logging
import math
import operator
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from capacc.caching import unlocked_property
from capacc.cluster import graph, journal
from capacc.engine.kernels.layout import Episodes
from capacc.engine.model.model import Model, model_of
from capacc.engine.model.need import Need
from capacc.engine.model.smoothing import Scale, Smoothing
from capacc.engine.perturbation import NOTHING, Perturbation, as_batch, less_margin, need_of
from capacc.options import Sampling
from capacc.samples import drift, opening, parts, scale, tallies, tasks
from capacc.samples.drawing.samplers import Draws, Periods, Sampler, Windows
from capacc.samples.drift import Drift
from capacc.samples.focus.aiming import USUAL_WINDOWS, Aiming, aiming_of
from capacc.samples.focus.check import Check
from capacc.samples.holding import Holding
from capacc.samples.store import chunks
from capacc.samples.store.store import Store
from capacc.samples.tasks import Outcomes, Source, Years
from capacc.samples.totals import Totals
from capacc.stats import metrics
from capacc.stats.estimate import Estimate, Figure
from capacc.stats.moments import Moments
from capacc.stats.sums import Sums
from capacc.system import Resource, System, calendar, forecast, summary

log = logging.getLogger("capacc")
T = TypeVar("T")

SIDE_SHORTFALLS = 1000
"""This many short samples give a side figure, such as that of a check, to a few percent."""

DRIFT_SHORTFALLS = 2500
"""A drift needs more, as a factor's move with the load is a small difference of two figures."""

SIDE_SHARE = 1 / 8
"""A side figure takes at least this share of the samples, so it sharpens as the main one does."""

SURVEYED = 2048
"""This many samples tell what share of all is short, and roughly when and where."""

ROOM_IF_REDRAWN = 3
"""Episodes that the store cannot give are slow to get, so they may take this much more memory."""

SLOPE_ROOM = 4
"""A slope may move the system by a few times `Model.carry_step_mw`. Episodes always allow for this
many times, so that metrics and slopes can share them."""


@dataclass(eq=False)
class Samples:
    """The first `count` samples of a store, and how a question views them.

    A method that changes the view returns a copy. Only `hold` changes the object, by what it keeps
    in memory, and only `grow` writes to the store.
    """

    system: System
    store: Store
    count: int
    options: Sampling = field(default_factory=Sampling)

    stand_in: System | None = None
    """The system at which windows are aimed and checked, if that is not this one.

    It differs only by a little load or firm MW. So a calibration and the questions after it share
    one aim and one check, which take longer than a coarse answer does.
    """

    candidates: tuple[Resource, ...] = ()
    """Resources that stand by at size zero, for perturbations to add."""

    counted: np.ndarray | None = None
    """Whether a shortfall counts in each step, if only some of the system's steps do."""

    drifts: tuple[Drift, ...] = ()
    """What calibrations did to the system. Every mean takes on their errors."""

    is_fixed: bool = False
    """Whether the system is taken to be exactly as it is, with no drift, not even a forecast's."""

    points: tuple[Perturbation, ...] = (NOTHING,)
    """The changed systems that the question is about, in order, as along a curve.

    The one in the middle of the list is the *centre*, which is taken to be typical of them all.
    """

    redrawn: Sampler | None = None
    """The sampler that draws them each time that they are needed, if they are not the store's."""

    checked: Check | None = None
    """The check of the windows at `points`, if they were brought near those."""

    stored_count: int | None = None
    """How many of the samples the store has, if not all."""

    injected: Perturbation = NOTHING
    """Load or firm MW on top of which every question is asked."""

    smoothing_share: float = 1.0
    """The share of the usual width over which slopes smooth the jumps of demand response."""

    checks_smoothing: bool = True
    """Whether slopes are checked for bias. Those beside checked ones rest on the same prices."""

    every_call: bool = False
    """Whether episodes keep the calls on demand response that prevent a shortfall."""

    may_grow: bool = True
    """Whether a precision may add samples."""

    held: Holding | None = None
    """The episodes that `hold` has put in the workers' memory."""

    totals: Totals = field(default_factory=Totals)
    """The answers of recent passes. All copies share this cache."""

    filled: Counter[Path] = field(default_factory=Counter)
    """How many samples any copy has grown each store to, so that no chunk is verified twice."""

    # What they are.

    @unlocked_property
    def model(self) -> Model:
        return model_of(self.system, self.candidates)

    @unlocked_property
    def years(self) -> Years:
        return Years.of(self.system)

    @property
    def sampler(self) -> Sampler:
        return self.redrawn or chunks.stored_sampler(self.store)

    @property
    def draws(self) -> Draws:
        return self.sampler.draws

    @property
    def focus(self) -> bool:
        """Whether they are weighted windows, which serve only systems near their aim.

        The user may have asked for windows in `options`, and the store may hold some, while this
        is false. Windows give way to whole periods wherever they would not serve.
        """
        return self.sampler.is_weighted

    @property
    def sampling(self) -> Sampling:
        """The options that sample another system as this one was, into a store of its own."""
        return Sampling(
            self.count,
            self.store.settings.seed,
            focus=self.as_stored.focus or self.options.focus,
            max_samples=self.options.max_samples,
            every_step=self.options.every_step,
        )

    @property
    def attributes(self) -> dict[str, Any]:
        """What a result says about the samples that it came from."""
        found = summary.label(self.system)
        if self.as_stored.focus:
            found["focus"] = 1
        found["samples"] = self.count
        found["seed"] = self.store.settings.seed
        found["storage_policy"] = self.system.storage_policy
        if check := self.check:
            found["missed_risk_limit"] = check.limit
        return found

    def chunks(self, first: int = 0) -> list[range]:
        """Split the samples from `first` on at the edges of the store's chunks."""
        size = self.store.settings.chunk_samples
        next_edge = first - first % size + size
        edges = [first, *range(next_edge, self.count, size), self.count]
        return [range(start, stop) for start, stop in itertools.pairwise(edges) if start < stop]

    # Other views of the same store.

    def head(self, count: int) -> "Samples":
        """Return the first samples, or all if there are no more."""
        return self if count >= self.count else replace(self, count=count)

    def with_candidates(self, candidates: Iterable[Resource]) -> "Samples":
        return replace(self, candidates=tuple(candidates), held=None)

    def with_drifts(self, drifts: Iterable[Drift]) -> "Samples":
        return replace(self, drifts=tuple(drifts))

    def within(self, counted: np.ndarray) -> "Samples":
        """Return the same samples, in which shortfalls count only at these steps."""
        return replace(self, counted=counted, held=None)

    def centred(self, point: Perturbation) -> "Samples":
        """Say which changed system the question is about, and leave any aim as it is."""
        return self if self.points == (point,) else replace(self, points=(point,))

    @unlocked_property
    def fixed(self) -> "Samples":
        """A copy with no drift, for the rounds of a search, which need no final errors."""
        return replace(self, is_fixed=True) if self._may_drift else self

    @property
    def as_stored(self) -> "Samples":
        """The store's own samples, with no candidates, drifts, injected MW or new aim."""
        count = min(self.count, self.stored_count or self.count)
        return Samples(
            self.system,
            self.store,
            count,
            self.options,
            self.stand_in,
            counted=self.counted,
            totals=self.totals,
        )

    @property
    def each_run(self) -> "Samples":
        """A copy that also runs the windows whose weight is 0, to show what happened in each."""
        sampler = self.sampler
        if sampler.of_every_sample is sampler:
            return self
        return replace(self, redrawn=sampler.of_every_sample, held=None)

    @unlocked_property
    def side(self) -> "Samples":
        """Enough of the first samples for a check, a chord or a table beside the main result."""
        return self.head(max(self.head_with(SIDE_SHORTFALLS).count, int(SIDE_SHARE * self.count)))

    def head_with(self, shortfalls: int) -> "Samples":
        """Return the first samples, of which about so many are short.

        Their count is rounded to a power of two. It then seldom changes as the samples grow, and
        is usually made of whole chunks.
        """
        if self._centre == NOTHING:
            short_samples = self.short_samples * self.count / self.as_stored.count
        else:
            short_samples, _ = self._survey
        enough = shortfalls * self.count / max(short_samples, 1)
        return self.head(2 ** round(math.log2(enough)))

    @property
    def _centre(self) -> Perturbation:
        return self.points[len(self.points) // 2]

    @unlocked_property
    def _survey(self) -> tuple[float, np.ndarray]:
        """About how many samples are short at the centre, and their MW by month and region."""
        some = self.fixed.head(SURVEYED)
        function = partial(drift.survey, as_batch([self._centre]).terms)
        found = some.reduce("survey", function, [self._centre], remember=True)
        short_samples = found[0] * self.count / some.count
        short_mw = found[1:]
        return short_samples, short_mw

    # Reduce.

    def need(self, perturbations: Iterable[Perturbation] = ()) -> Need:
        """Return what episodes must cover to answer for these perturbations, slopes included."""
        model = self.model
        allowance_mw = self.store.settings.allowance_mw
        least_mw = min(SLOPE_ROOM * model.carry_step_mw, allowance_mw)
        if self.options.every_step:
            least_mw = np.inf
        need = need_of(model, [*perturbations, self.smoothed_over], allowance_mw)
        loss_mw = np.maximum(need.loss_mw, least_mw)
        # The least loss may already cover some of the room for charging, so that is taken off.
        charging_mw = np.maximum(need.most_mw - loss_mw, 0).max(axis=1, keepdims=True)
        # Injected MW come on top of every perturbation, so they cover none of it.
        loss_mw = loss_mw + need_of(model, [self.injected], allowance_mw).loss_mw
        calls = need.calls or self.every_call
        return replace(need, loss_mw=loss_mw, charging_mw=charging_mw, calls=calls)

    def _source(self, need: Need) -> Source:
        widest_mw = tuple(mw * self.smoothing_share for mw in self.smoothing.widest_mw)
        smoothing = self.smoothing._replace(widest_mw=widest_mw)
        return Source(
            self.store, self.candidates, need, self.redrawn, self.counted, self.injected, smoothing
        )

    def _chunks_for(self, need: Need, first: int = 0) -> list[Any]:
        """Return each chunk as its episodes in the workers' memory, or else as its samples."""
        in_memory = self.held.chunks if self.held and self._is_held(need) else {}
        return [in_memory.get(chunk, chunk) for chunk in self.chunks(first)]

    def reduce(
        self,
        label: str,
        function: Callable[[Model, range, Episodes], T],
        perturbations: Iterable[Perturbation] = (),
        merge: Callable[[T, T], T] = operator.add,
        remember: bool = False,
    ) -> T:
        """Merge function(model, samples, episodes) over episodes fit for these perturbations.

        The tasks show in the dashboard under `label`. With `remember`, the result is kept, and the
        same question asked of more samples runs only on the new ones.
        """
        source = self._source(self.need(perturbations))
        job = source.job(tasks.answer, function, merge)

        def run(items: list[Any]) -> T:
            return graph.gather(label, graph.tasks(label, job, items), merge)

        return self._answer(source, function, run, merge, remember)

    def _answer(
        self,
        source: Source,
        function: object,
        run: Callable[[list[Any]], T],
        merge: Callable[[T, T], T],
        remember: bool,
    ) -> T:
        """Return what a function comes to. `run` works that out for the chunks that are new."""
        # A store is known by its settings, as two with the same settings hold the same samples.
        question = self.store.settings.token, source[1:], function

        def from_sample(first: int) -> T:
            work = partial(run, self._chunks_for(source.need, first))
            return journal.once((question, first, self.count), work)

        if not remember:
            return from_sample(0)
        return self.totals.up_to(self.count, question, from_sample, merge)

    def sums(
        self, label: str, outcomes: Outcomes, columns: int, perturbations: Iterable[Perturbation]
    ) -> Sums:
        """Sum some columns of outcomes by batch and by weather year."""
        function = partial(tasks.summed, outcomes, columns, self.draws, self.years)
        return self.reduce(label, function, perturbations, remember=True)

    def sums_in_parts(
        self,
        label: str,
        outcomes_of: Callable[[slice], Outcomes],
        perturbations: Sequence[Perturbation],
        columns: int = 1,
    ) -> Sums:
        """Sum so many columns for each perturbation. Those of any slice can be found alone.

        That lets the work be split further, if there are too few chunks to keep the threads busy.
        """
        count = len(perturbations)
        source = self._source(self.need(perturbations))

        def summed(first: int, end: int) -> Callable[..., Sums]:
            outcomes = outcomes_of(slice(first, end))
            return partial(tasks.summed, outcomes, (end - first) * columns, self.draws, self.years)

        run = partial(parts.summed, label, source, summed, count, self.count)
        return self._answer(source, summed(0, count), run, operator.add, remember=True)

    def mean(
        self,
        label: str,
        outcomes: Outcomes,
        columns: int,
        perturbations: Sequence[Perturbation] = (),
    ) -> Estimate:
        """Return the mean of each column of outcomes, with all its errors."""
        return self.with_drift(
            lambda some: some.sums(label, outcomes, columns, perturbations).mean()
        )

    def hold(
        self, perturbations: Iterable[Perturbation], spare_mw: float = 0.0, room: float = 1.0
    ) -> None:
        """Keep in the workers' memory the episodes that these perturbations need, if they fit.

        Otherwise each round reads the store again, which bounds memory at any count of samples.
        Episodes that must be drawn again also cover `spare_mw` more of loss in each region. A
        question of very many rounds may take `room` times the usual memory.
        """
        need = self.need(perturbations)
        if self._is_held(need):
            return
        self.held = None  # The memory of the last ones is free before the next are loaded.
        if self.redrawn or not chunks.stored_need(self.store).covers(need):
            need = replace(need, loss_mw=need.loss_mw + spare_mw)
            room = max(room, ROOM_IF_REDRAWN)
        source = Source(self.store, self.candidates, need, self.redrawn, self.counted)
        self.held = Holding.of(source, self.chunks(), room)

    def holds(self, perturbations: Iterable[Perturbation]) -> bool:
        """Return whether the episodes in memory cover these perturbations."""
        return self._is_held(self.need(perturbations))

    def _is_held(self, need: Need) -> bool:
        return self.held is not None and self.held.need.covers(need)

    # Grow.

    def grow(self, count: int, keep: bool = True) -> "Samples":
        """Return more samples, which begin with these. With `keep`, they go into the store.

        More windows get a stricter check. If they fail it they are aimed again. Any that are kept
        then go into a new store, in a folder inside the first.
        """
        if self.redrawn or not keep:
            stored_count = self.stored_count or self.count
            larger = replace(
                self, count=count, redrawn=self.sampler, stored_count=stored_count, held=None
            )
            is_in_doubt = count > USUAL_WINDOWS and (larger.checked or larger.cautions)
            return larger.near(self.points) if is_in_doubt else larger
        larger = replace(self, count=count, held=None)
        passed_before = self.check is not None and self.check.passes
        fails_now = larger.check is not None and not larger.check.passes
        if passed_before and fails_now:
            return self._refitted(count)
        path = self.store.path
        if count > self.filled[path]:
            opening.fill(self.store, count, max(self.count, self.filled[path]))
            self.filled[path] = count
        return larger

    def _refitted(self, count: int) -> "Samples":
        log.info("The windows failed a stricter check, so they are aimed and drawn again.")
        settings = self.store.settings
        options = replace(
            self.options,
            seed=settings.seed,
            focus=True,
            headroom_mw=settings.headroom_mw,
            capped=settings.capped,
        )
        path = self.store.path / f"refit-{count}"
        inner = opening.opened(self.system, path, count, options, self._aiming(None))
        opening.fill(inner, count)
        return replace(self, count=count, store=replace(inner, lease=self.store.lease), held=None)

    # Near.

    def near(self, points: Sequence[Perturbation]) -> "Samples":
        """Return samples that serve these changed systems, which become their `points`.

        Whole periods serve any system. Windows are aimed again unless a check shows that they
        serve these well, and they give way to whole periods where no aim does.
        """
        sampler = self.sampler
        if not isinstance(sampler, Windows):
            return replace(self, points=tuple(points))
        aiming = Aiming(self.model, points, self.counted)
        # Even a few windows get the aim that the usual count would, so that they can grow later.
        # The check that a result reports, below, is for the count that there is.
        windows, check = aiming.again(sampler, max(self.count, USUAL_WINDOWS))
        keeps_its_aim = windows.aim is sampler.aim
        redrawn = self.redrawn if keeps_its_aim else windows
        if not check.passes:
            redrawn = Periods(sampler.seed)
        return replace(
            self,
            points=tuple(points),
            redrawn=redrawn,
            checked=aiming.check(windows, self.count),
            held=self.held if redrawn is self.redrawn else None,
        )

    def roughly_near(self, points: Sequence[Perturbation]) -> "Samples":
        """Return windows that are aimed at these systems with no check, only to guide a search."""
        sampler = self.sampler
        assert isinstance(sampler, Windows)
        aim = Aiming(self.model, points, self.counted).rough_aim(sampler.aim)
        return replace(self, points=tuple(points), redrawn=replace(sampler, aim=aim), held=None)

    @unlocked_property
    def check(self) -> Check | None:
        """The check of windows by plain samples of the systems that they were last aimed at."""
        sampler = self.sampler
        if not isinstance(sampler, Windows):
            return None
        if self.checked:
            return self.checked
        return self._aiming(self.counted).check(sampler, self.count)

    def _aiming(self, counted: np.ndarray | None) -> Aiming:
        model = model_of(self.stand_in) if self.stand_in else chunks.stored_model(self.store)
        return aiming_of(model, counted)

    @property
    def was_aimed_again(self) -> bool:
        """Whether the store's own aim and check did not serve the question."""
        return self.checked is not None

    @property
    def cautions(self) -> list[str]:
        """The reasons to doubt that these samples reach all the risk."""
        gave_way_to_periods = self.was_aimed_again and not self.focus
        if gave_way_to_periods:
            return [
                "This question moves the risk to where focused windows hardly ever draw it, as a "
                "check by plain sampling found. So it is answered from whole study periods."
            ]
        return self.check.cautions if self.check else []

    @property
    def unknown_metrics(self) -> tuple[str, ...]:
        """The metrics that samples of this kind cannot give."""
        return metrics.OF_WHOLE_PERIODS if self.focus else ()

    @property
    def remedy_for_few_shortfalls(self) -> str:
        """What a user can give to see more of a rare risk."""
        return "more --samples" if self.focus else "--focus, or more --samples"

    # The risk of the system as it is.

    @unlocked_property
    def tallies(self) -> tallies.Tallies:
        """The metrics of the stored samples, for the whole system and by each breakdown."""
        stored = replace(self.as_stored, injected=self.injected)
        season_of = calendar.season_of(self.system).astype(np.int8)
        function = partial(tallies.tally, stored.draws, self.years, season_of)
        return stored.reduce("shortfall", function, remember=True)

    @property
    def moments(self) -> Moments:
        """The moments of `metrics.SUMMED` for the whole system."""
        return self.tallies.groups[tallies.WHOLE]

    @property
    def short_samples(self) -> int:
        return int(self.moments.nonzero[metrics.HOURS])

    @property
    def effective_shortfalls(self) -> int:
        """How many short samples of equal weight the short ones are worth."""
        if not (self.as_stored.focus and self.short_samples):
            return self.short_samples
        return max(round(self.moments.effective_size(metrics.DAYS)), 1)

    @property
    def depth_mw(self) -> float:
        """The mean MW of a shortfall. About that many firm MW cut the risk by a factor of e."""
        return float(self.moments.mean[metrics.ENERGY] / self.moments.mean[metrics.HOURS])

    @unlocked_property
    def scale(self) -> Scale:
        """The scale of the risk, from the first samples of the store."""
        return scale.measured(self.store, self.stored_count or self.count, self.counted)

    @property
    def smoothing(self) -> Smoothing:
        """The widths over which slopes smooth the jumps of demand response, or else zeros."""
        if not self.model.has_jumps:
            return self.model.smoothing
        return Smoothing.of(chunks.stored_model(self.store).outage_variances, self.scale)

    @property
    def smoothed_over(self) -> Perturbation:
        """The most extra load that a derivative adds, as it looks for jumps near the system."""
        return less_margin(self.smoothing.widest_mw)

    # Drift. See drift.py for the method.

    @unlocked_property
    def _forecast_moves(self) -> np.ndarray | None:
        return forecast.load_moves(self.system)

    @property
    def _may_drift(self) -> bool:
        return not self.is_fixed and (bool(self.drifts) or self._forecast_moves is not None)

    @unlocked_property
    def all_drifts(self) -> tuple[Drift, ...]:
        """The drifts of any calibration and forecast."""
        if not self._may_drift:
            return ()
        found = list(self.drifts)
        if self._forecast_moves is not None:
            found.append(drift.of_forecast(self.system, self._forecast_moves, self._survey[1]))
        return drift.joined([each.with_years(self.years.total) for each in found])

    @property
    def load_ratio(self) -> Figure:
        """The load of each replicate's system over this one's. Only its replicates are not 1."""
        for each in self.all_drifts:
            if each.kind == "load":
                return 1 + each.share(self.model)
        return 1.0

    def with_drift(self, measure: Callable[["Samples"], Estimate], fewest: int = 1) -> Estimate:
        """Return what `measure` finds on these samples, with the errors of their drifts too.

        Its figures must be amounts of risk, such as means of outcomes, and not ratios of them.
        It is called again on a few samples, but never under `fewest`: once as they are, and once
        with more load for each drift. Each replicate then moves along the line between those two.
        """
        if not any(drift.reach(each.amount) > 0 for each in self.all_drifts):
            return measure(self.fixed)
        count = max(self.fixed.side.count, self.fixed.head_with(DRIFT_SHORTFALLS).count)
        few = self.fixed.head(count) if count >= fewest else self.fixed
        here = measure(few)  # It comes first, as the pass over all the samples can build on it.
        figure = here if few.count == self.count else measure(self.fixed)
        moving = [each.with_years(figure.year_count) for each in self.all_drifts]
        moving = [each for each in moving if drift.reach(each.amount) > 0]
        for each in moving:
            share = each.share(self.model)
            more_load = max(float(drift.reach(share)), drift.LEAST_CHORD)
            strained = replace(few, injected=each.strain(self.model) * more_load)
            figure = drift.carried(figure, here, measure(strained), share / more_load)
        return figure
