"""Where a case gets its samples: from the command line's stores, or from a user's own baseline."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol

from capacc.analyses.planning import calibration, targets
from capacc.caching import key_of
from capacc.engine.model.model import model_of
from capacc.messages import ESTIMATE
from capacc.options import Options, Sampling, Surface
from capacc.samples import design
from capacc.samples.baselines import simulate
from capacc.samples.drawing.samplers import needs_whole_periods
from capacc.samples.drift import Drift
from capacc.samples.samples import Samples
from capacc.stats.measures import MEAN, Measure
from capacc.study.cache import baseline_for
from capacc.study.request import Case, Study
from capacc.system import System, identity

SAMPLES_FOR_A_YEAR = 4_000
"""An outlook samples many systems, and adds samples wherever its precision calls for them."""

FIRST_SAMPLES = (2_500, 20_000)
"""A precision starts from a count in this range. Fewer windows would not give a side figure to a
few percent, and more are not needed to tell how many the precision takes."""

LEAST_SPREAD = 0.25
"""One window tells the least precise factor to at best this much, and n to this over root n."""

SAMPLES_FOR_MANY_SYSTEMS = 40_000
"""A market or a surface tries many systems, so it trades some precision for time."""


@dataclass
class Draw:
    """The samples of one system. They are drawn only when some answer is not known yet."""

    system: System
    sampling: Sampling
    sample: Callable[[System, Sampling, System | None], Samples]

    may_take_fewer: bool = False
    """Whether fewer samples will do, if the system is short so often that focus cannot serve."""

    drifts: tuple[Drift, ...] = ()
    """What calibrations did to the system."""

    stand_in: System | None = None
    """The system whose aim and check served those calibrations, and so serve this one too."""

    at_least: int = 0
    """The most samples that a precision has called for. Later questions use them too."""

    _samples: Samples | None = field(default=None, init=False)

    def __dask_tokenize__(self) -> str:
        """Return a digest of all that decides the samples, which is not where they are kept."""
        deciding: dict[str, Any] = vars(self) | {"sampling": replace(self.sampling, store=None)}
        del deciding["sample"]
        deciding.pop("_samples", None)
        return key_of(deciding)

    def samples(self) -> Samples:
        if self._samples is None:
            sampling = self.sampling
            if self.may_take_fewer and sampling.focus:
                count = design.enough_samples(model_of(self.system), sampling.samples)
                sampling = replace(sampling, samples=count)
            drawn = self.sample(self.system, sampling, self.stand_in)
            self._samples = drawn.with_drifts(self.drifts) if self.drifts else drawn
        if self.at_least > self._samples.count:
            self._samples = self._samples.grow(self.at_least)
        return self._samples


class Supply(Protocol):
    """Says how to sample each system that a case passes through."""

    def for_calibration(self, system: System) -> Draw:
        """Return the samples on which to calibrate the load."""

    def for_market(self, system: System) -> Sampling:
        """Return how to sample each mix of resources that a market tries."""

    def for_questions(self, system: System) -> Draw:
        """Return the samples that answer the study's questions."""

    def at_target(self, system: System) -> Draw:
        """Return the samples for the factors of an outlook's year, once it is at the target."""


class FromBaseline:
    """A user's own baseline. Any other system is sampled as it was, into a temporary store."""

    def __init__(self, baseline: Samples) -> None:
        self._baseline = baseline

    def _sample(self, system: System, sampling: Sampling, stand_in: System | None) -> Samples:
        if system is self._baseline.system:
            return self._baseline
        return simulate(system, sampling, stand_in)

    def for_market(self, system: System) -> Sampling:
        return self._baseline.sampling

    def for_questions(self, system: System) -> Draw:
        return Draw(system, self._baseline.sampling, self._sample)

    for_calibration = for_questions
    at_target = for_questions


def _of_whole_periods(options: Options | None) -> str | None:
    """Name what a question asks that focused windows cannot tell, if it asks any such thing."""
    if getattr(options, "events", False):
        return "The distribution of events"
    measure = Measure.parse(getattr(options, "risk", "mean"))
    of_measure = None if measure == MEAN else f"The {measure}"
    return targets.of_whole_periods(getattr(options, "target", None)) or of_measure


def _first_samples(precision: float | None) -> int:
    """Return how many samples to start from, which is no more than the precision will need."""
    fewest, most = FIRST_SAMPLES
    if precision is None:
        return most
    return min(max(round((LEAST_SPREAD / precision) ** 2), fewest), most)


class FromStores:
    """Stores in the cache or where the user says, with counts of samples that suit the study.

    If the system was given as a store, that store is `stored`. It supplies the defaults, and it is
    used as long as nothing differs from it.
    """

    def __init__(self, study: Study, case: Case, stored: Samples | None) -> None:
        self._study = study
        self._given = case.sampling
        self._stored = stored
        self._sample = partial(baseline_for, questions=study.questions)
        self._count_of_market: int | None = None

    def _defaults(self, may_focus: bool) -> dict[str, Any]:
        study = self._study
        stored = self._stored
        if stored:
            return {"samples": stored.count, "seed": stored.sampling.seed, "focus": stored.focus}
        if study.is_only_an_outlook:
            return {"samples": SAMPLES_FOR_A_YEAR, "focus": may_focus}
        if study.outlook or study.precision:
            is_focused = may_focus and self._given.get("focus") is not False
            precision = study.precision if is_focused and not study.outlook else None
            return {"samples": _first_samples(precision), "focus": may_focus}
        if study.market or any(isinstance(options, Surface) for options in study.questions):
            return {"samples": SAMPLES_FOR_MANY_SYSTEMS, "focus": may_focus}
        return dict(study.defaults)

    def _with_store(self, system: System, sampling: Sampling) -> Sampling:
        """Name the store in the study's folder of them, or the given store if that still serves."""
        if self._study.stores:
            kind = "-focus" if sampling.focus else ""
            name = f"{identity.fingerprint(system)[:12]}-seed{sampling.seed}{kind}.zarr"
            return replace(sampling, store=self._study.stores / name)
        stored = self._stored
        if (
            stored
            and not sampling.store
            and (sampling.seed, bool(sampling.focus)) == (stored.sampling.seed, stored.focus)
            and identity.hashes(system) == identity.hashes(stored.system)
        ):
            return replace(sampling, store=stored.store.path, capped=stored.store.settings.capped)
        return sampling

    def _sampling(self, system: System, is_for_questions: bool = True) -> Sampling:
        asked = (*self._study.questions, self._study.outlook) if is_for_questions else ()
        beyond_windows = list(filter(None, map(_of_whole_periods, asked)))
        sampling = Sampling(**self._defaults(may_focus=not beyond_windows) | dict(self._given))
        if sampling.focus and beyond_windows:
            raise needs_whole_periods(beyond_windows[0])
        return self._with_store(system, sampling)

    def for_calibration(self, system: System) -> Draw:
        sampling = self._sampling(system)
        if self._given.get("store"):  # That one is for the calibrated system.
            sampling = replace(sampling, store=None)
        if self._study.precision and "samples" not in self._given:
            sampling = replace(sampling, samples=min(sampling.samples, calibration.FIRST_SAMPLES))
        return Draw(system, sampling, self._sample)

    def for_market(self, system: System) -> Sampling:
        sampling = replace(self._sampling(system), store=None)
        if not sampling.focus or "samples" in self._given:
            return sampling
        count = design.affordable_samples(model_of(system), sampling.samples)
        if count < sampling.samples:
            ESTIMATE.note(
                f"This system is slow to sample, so its markets are cleared on {count:,} "
                "samples. For smaller errors, give more --samples."
            )
        if self._study.is_only_a_market:  # What clears is then assessed on as many.
            self._count_of_market = count
        return replace(sampling, samples=count)

    def for_questions(self, system: System) -> Draw:
        sampling = self._sampling(system)
        if self._count_of_market:
            sampling = replace(sampling, samples=self._count_of_market)
        may_take_fewer = self._study.is_only_an_outlook and "samples" not in self._given
        return Draw(system, sampling, self._sample, may_take_fewer)

    def at_target(self, system: System) -> Draw:
        return Draw(system, self._sampling(system, is_for_questions=False), self._sample)
