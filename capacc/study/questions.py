"""Each kind of question: how it is checked before any sampling, and which tables answer it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from capacc.analyses.accreditation import accredit
from capacc.analyses.accreditation.settling import settled
from capacc.analyses.planning import curves, neighbours, standards, tranches
from capacc.messages import ESTIMATE, collected, send
from capacc.options import Accreditation, Assessment, Calibration, Curve, Options, Surface, Tracing
from capacc.results.table import Table
from capacc.samples.samples import Samples
from capacc.stats.measures import Measure
from capacc.study import assessment, traces
from capacc.study.findings import Answer, Tables
from capacc.study.progress import Progress
from capacc.study.supply import Draw
from capacc.system import System
from capacc.system.description import home_regions
from capacc.system.service import installed_mw


def _factors(samples: Samples, options: Accreditation) -> Tables:
    """Return the factors, and for marginal ones by unit, those of the classes too."""
    tables = accredit.run(samples, options)
    return dict(zip(("resources", "classes"), map(_lightened, tables), strict=False))


def _lightened(table: Table) -> Table:
    """Keep only the estimates that a study works on further, as each figure's takes 2 kB."""
    kept = [
        key
        for key in table.estimates
        if key in ("factor", "season_factor") or key.startswith("total_")
    ]
    return replace(table, estimates={key: table.estimates[key] for key in kept})


def _worth_by_place(samples: Samples, options: Accreditation, _factors: Table) -> Tables:
    """Return the worth of one more MW in each region and on each interface, if there are any."""
    system = samples.system
    if len(system.regions) == 1 or options.by not in ("unit", "class"):
        return {}
    marginal = replace(
        options,
        method=options.method if str(options.method).startswith("ipa") else "mri",
        resources=[],
        joint=False,
        addition="marginal",
        precision=None,
        seasons=None,
        why=False,
    )
    few = replace(samples.side, checks_smoothing=options.addition != "marginal")
    tables = {}
    has_several = {"region": len(home_regions(system)) > 1, "interface": bool(system.lines)}
    for by in filter(has_several.get, has_several):
        with collected() as messages:
            table = accredit.run(few, settled(replace(marginal, by=by)))[0]
        for message in messages:
            if message.subject or message.kind != ESTIMATE:  # The rest came with the factors.
                send(message)
        tables[f"worth_by_{by}"] = _lightened(table)
    return tables


def _calibration(samples: Samples, options: Calibration) -> Tables:
    calibrated = standards.calibrate(samples, options)
    return {"calibration": neighbours.with_tie_benefit(samples, options, calibrated)}


def spare(samples: Samples, _options: object, calibration: Table) -> Tables:
    """Return the peak load that could be added, or the firm MW that could go. Below 0, it lacks."""
    added_load_mw = (calibration.estimates["load_scale"] - 1) * samples.system.peak_mw
    spare_mw = added_load_mw - calibration.estimates["firm_mw"]
    return {"spare": Table("spare").with_attributes({"spare_mw": spare_mw})}


def _curve(samples: Samples, options: Curve) -> Tables:
    return {"curve": curves.curve(samples, options)}


def _beside_a_curve(samples: Samples, options: Curve, curve: Table) -> Tables:
    """Return the nameplate at a curve's centre, and each region's curve for MW moved there."""
    system = samples.system
    centre_mw = curve.dataset.attrs["centre_mw"]
    requirement = {"requirement_mw": installed_mw(system) + centre_mw}
    tables = {"centre": Table("centre").with_attributes(requirement)}
    if len(home_regions(system)) > 1 and options.moved_to is None:
        for region in home_regions(system):
            moved = replace(options, moved_to=region, voll=None)
            tables[f"curve of {region}"] = curves.curve_around(samples, moved, centre_mw)
    return tables


def _surface(samples: Samples, options: Surface) -> Tables:
    return {"tranches" if options.separately else "surface": tranches.answer(samples, options)}


class Question(NamedTuple):
    """The functions behind one kind of question. Each takes its options as its second argument."""

    check: Callable[[System, Any], object]
    """Raises an error for all that can be found wrong before anything is sampled."""

    answer: Callable[[Samples, Any], Tables]

    beside: Callable[[Samples, Any, Table], Tables] | None = None
    """Given the main table, returns those that a command shows beside it."""


QUESTIONS: dict[type, Question] = {
    Assessment: Question(lambda _, options: Measure.parse(options.risk), assessment.assess),
    Accreditation: Question(accredit.plan, _factors, _worth_by_place),
    Calibration: Question(standards.check, _calibration, spare),
    Curve: Question(curves.check, _curve, _beside_a_curve),
    Surface: Question(tranches.check, _surface),
    Tracing: Question(lambda *_: None, traces.answer),
}


def _tables(samples: Samples, options: Options, side_tables: bool) -> Tables:
    question = QUESTIONS[type(options)]
    tables = question.answer(samples, options)
    if side_tables and question.beside:
        main = next(iter(tables.values()))
        tables |= question.beside(samples, options, main)
    return tables


def _on_samples(draw: Draw, work: Callable[..., Any], arguments: tuple, _as_written: str) -> Any:
    """Do some work on the samples. `_as_written` is only there to be in the key of the result.

    That key does not see the order of a dict, which can set the order of the rows.
    """
    return work(draw.samples(), *arguments)


class Asker:
    """Puts questions to the samples of one system. What an earlier run finished is not redone."""

    def __init__(self, draw: Draw, progress: Progress) -> None:
        self.draw = draw
        self._progress = progress

    def _timed(self, work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
        return self._progress.once(_on_samples, self.draw, work, arguments, repr(arguments))

    def run(self, work: Callable[..., Any], *arguments: Any) -> Any:
        """Return `work(samples, *arguments)`."""
        result, _ = self._timed(work, *arguments)
        return result

    def ask(self, options: Options, side_tables: bool = False) -> Answer:
        """Answer a question. If it adds samples for a precision, later ones use those too."""
        tables, seconds = self._timed(_tables, options, side_tables)
        answer = Answer(options, tables, seconds)
        if getattr(options, "precision", None):
            self.draw.at_least = max(self.draw.at_least, answer.main.dataset.attrs["samples"])
        return answer
