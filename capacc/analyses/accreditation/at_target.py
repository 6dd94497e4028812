"""The errors that factors take on from the calibration of their load."""

import math
from collections.abc import Callable
from dataclasses import replace

from capacc.analyses.accreditation import weather
from capacc.analyses.accreditation.marginal import Credit, Method
from capacc.analyses.accreditation.results import Credits
from capacc.analyses.accreditation.totals import LoadScale
from capacc.engine import perturbation
from capacc.samples.sample_set import SampleSet
from capacc.stats.noise import NO_SHIFTS

CHORD = 20  # In errors of the load, so that the chord's own noise counts for little.
SHORTFALLS = 5000  # So many are enough to tell how factors move with the load.


class AtTarget:
    """Factors are taken to move with the load along their chord to a higher one.

    The load has a sampling error, and is calibrated again as each weather year is left out. Firm
    MW that were added in its place act as less of a flat load.
    """

    def __init__(self, load: LoadScale) -> None:
        self.load = load
        self.largest = 0.0  # Of the errors that the load's sampling error has added.
        self._chords: dict[int, tuple[Credits, Credits]] = {}  # By the count of samples.

    def errors(
        self,
        baseline: SampleSet,
        method: Method,
        found: Credits,
        measure: Callable[[Method], Credits],
    ) -> Credits:
        """The credits that `measure` has found, with those errors too."""
        estimator, error = method.estimator, self.load.error or 0.0
        shifts = self.load.shifts if estimator.compares_years else NO_SHIFTS
        strain = perturbation.more_load(estimator.model)
        if self.load.firm_mw is not None:
            size_mw = estimator.model.size_mw
            strain = perturbation.firm(estimator.model) * -size_mw
            error, shifts = error / size_mw, shifts / -size_mw
        deep = baseline.depth_mw / estimator.model.size_mw
        more = max(weather.furthest(shifts)[0], min(CHORD * error, max(deep, error)))
        if not more > 0:
            return found
        samples, shares = baseline.for_side_tables(SHORTFALLS).samples, shifts / more
        # One from an earlier round of a precision will do, if it is not much the smaller.
        samples = max((n for n in self._chords if 2 * n >= samples), default=samples)
        if samples not in self._chords:
            few, load = estimator.head(samples), strain * more
            higher = replace(few, evaluator=replace(few.evaluator, injected=load))
            here = found if samples == baseline.samples else measure(replace(method, estimator=few))
            self._chords[samples] = here, measure(replace(method, estimator=higher))
        here, there = self._chords[samples]
        moved = {key: abs(there[key].factor - here[key].factor) * error / more for key in found}
        moved = {key: x if math.isfinite(x) else 0.0 for key, x in moved.items()}
        self.largest = max(x for (kind, _), x in moved.items() if kind in ("factor", "mean"))

        def widened(credit: Credit, by: float) -> Credit:
            numerical = math.hypot(credit.noise.numerical, by)
            return replace(credit, noise=credit.noise._replace(numerical=numerical))

        return {
            key: widened(weather.followed(credit, here[key], there[key], shares), moved[key])
            for key, credit in found.items()
        }
