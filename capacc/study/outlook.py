"""An outlook: a case for each year, brought to the target by firm MW and accredited there."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from capacc.analyses.accreditation.settling import settled
from capacc.analyses.planning import standards, targets, tranches
from capacc.analyses.planning.calibration import installed_mw
from capacc.analyses.planning.targets import CUSTOMARY
from capacc.errors import InputError, in_full
from capacc.io.formats.tables.candidates import candidate
from capacc.messages import METHOD
from capacc.options import Accreditation, Changes, Outlook, Surface
from capacc.results.records import Record
from capacc.samples.drift import Drift
from capacc.samples.samples import Samples
from capacc.stats.estimate import Z95, Estimate
from capacc.study import records
from capacc.study.answers import Answers
from capacc.study.request import Case, Study
from capacc.system import Resource, System, forecast, service
from capacc.system.description import year_of

MOST_YEARS = 100
ERRORS = ("", "_stderr", "_weather_stderr")
_OF_A_CLASS = "name class nameplate_mw factor stderr weather_stderr accredited_mw"
_OF_AN_ASSESSMENT = "samples focus shortfall_samples seasons regions assumptions"


def parse_years(given: Any) -> list[int]:
    """
    >>> parse_years("2027:2029,2035"), parse_years("2030:2040:5"), parse_years([2031, 2030])
    ([2027, 2028, 2029, 2035], [2030, 2035, 2040], [2030, 2031])
    """
    pieces = map(str, given) if np.iterable(given) and not isinstance(given, str) else [str(given)]
    found: list[int] = []
    for run in ",".join(pieces).replace(" ", "").split(","):
        match = re.fullmatch(r"([1-9]\d{3})(?:[:-](\d{4})(?::([1-9]\d*))?)?", run)
        years = match and range(int(match[1]), int(match[2] or match[1]) + 1, int(match[3] or 1))
        if not years or len(found := [*found, *years]) > MOST_YEARS:
            raise InputError(
                f"The years {given!r} will not do. Give up to {MOST_YEARS}, like 2027:2036 or "
                "2030,2035."
            )
    return sorted(set(found))


def target_of(options: Outlook) -> str:
    return targets.spelled(options.target or str(CUSTOMARY))


def cases(study: Study, options: Outlook, read: Callable[[Case], System]) -> Iterator[Case]:
    """Each of the study's cases in each year."""
    for case in study.cases:
        if case.year is not None:
            raise InputError("An outlook has years of its own. Give `years`, and no `year`.")
        system = read(case)
        if system.plan.refusal:
            raise InputError(f"There can be no outlook. {system.plan.refusal}")
        years = forecast.years_of(system) if options.years is None else parse_years(options.years)
        if not years:
            raise InputError(
                "There is no table load_forecast to take the years from. Give --years."
            )
        if options.tranche_years is not None:
            if not options.add:
                raise InputError("--tranche-years needs tranches, like --add Solar=0:600:200.")
            if others := sorted(set(parse_years(options.tranche_years)) - set(years)):
                raise InputError(f"The tranche year {others[0]} is not a year of the outlook.")
        for year in years:
            name = f"{case.name}, {year}" if case.settings else str(year)
            changes, settings = [*case.changes, Changes(year=year)], {**case.settings, "year": year}
            yield replace(case, changes=changes, name=name, settings=settings)


def _tranches(system: System, options: Outlook) -> Surface | None:
    """Of what there is in this year. What is only of other years has no more to add."""
    is_chosen = not options.tranche_years or year_of(system) in parse_years(options.tranche_years)
    if not (is_chosen and (options.add or options.candidates)):
        return None

    def names(parts: Any) -> set[Any]:
        return {getattr(part, key, None) for part in parts for key in ("name", "class_")}

    there = names([*system.resources.values(), *map(candidate, options.candidates)])
    if gone := [name for name in options.add if name in names(system.plan.absent) - there]:
        METHOD.warn(
            f"There are no tranches of {in_full(gone)}, as none is in service. Give a --candidate."
        )
    add = {name: mw for name, mw in options.add.items() if name not in gone}
    return Surface(add, candidates=options.candidates, separately=True) if add or not gone else None


def check(system: System, options: Outlook) -> None:
    for criterion in targets.criteria(target_of(options)):
        criterion.check_period(system)
    if asked := _tranches(system, options):
        tranches.check(system, asked)


def _need(baseline: Samples, asked: tuple[str, float, int]) -> Record:
    found = standards.firm_for(baseline, *asked)
    return records.calibrated(found.dataset)["calibration"] | {
        "estimate": found.estimates["firm_mw"].as_lists()
    }


def _factors(baseline: Samples, options: Accreditation, firm: Drift) -> Record:
    return records.accreditation(baseline, options, [firm], places=False)


def _with_margin(found: Record, key: str, names: tuple[str, str], peak_mw: float) -> Record:
    """A requirement and its errors under the first name, and its margin under the second."""
    row = {}
    for error in (error for error in ERRORS if key + error in found):
        mw = row[names[0] + error] = found[key + error]
        row[names[1] + error] = None if mw is None else mw / peak_mw - (not error)
    return row


def _of_need(system: System, need: Record) -> Record:
    row: Record = {key: need[key] for key in ("binding", "criteria") if key in need}
    row |= {key: x for key, x in need.items() if key.startswith("firm_mw")}
    required = row | {"firm_mw": installed_mw(system) + need["firm_mw"]}
    names = "requirement_mw", "reserve_margin"
    row |= _with_margin(required, "firm_mw", names, forecast.peak_mw(system))
    return row | {"is_short": need["firm_mw"] > 0}


def _of_class(found: Record, part_year: Sequence[Resource]) -> Record:
    row = {key: found[key] for key in _OF_A_CLASS.split() if key in found}
    for key in (key for key in ("stderr", "weather_stderr") if key in found):
        row[f"accredited_mw_{key}"] = found[key] and found[key] * found["nameplate_mw"]
    row |= {"method": found["method"], "samples": found["samples"]}
    return row | {"part_year": [part.name for part in part_year if part.class_ == row["class"]]}


def _accredited(answers: Answers, system: System, need: Record, precision: float) -> Record:
    if not need["achieved"]:
        raise InputError("The MW that meet the target leave no shortfall, so no risk to reduce.")
    firm = Drift("firm", Estimate.from_lists(need["estimate"]))
    asked = settled(
        Accreditation(resources=list(system.resources), by="class", precision=precision)
    )
    moved = standards.with_firm(system, need["firm_mw"])
    found = answers.ask(moved, partial(_factors, firm=firm), asked)[0]
    totals, part_year = found["totals"], service.there_for_part(system)
    row = {"classes": [_of_class(each, part_year) for each in found["resources"]]}
    row |= {key: x for key, x in totals.items() if key.startswith("accredited_mw")}
    names = "accredited_requirement_mw", "accredited_reserve_margin"
    return row | _with_margin(totals, names[0], names, forecast.peak_mw(system))


def _as_it_is(assessed: Record, system: System, target: str) -> Record:
    row: Record = {"year": year_of(system), "peak_mw": forecast.peak_mw(system)}
    row["metrics"] = metrics = assessed.get("mean_metrics") or assessed["metrics"]
    is_short = any((metrics[m]["value"] or 0) > most for m, most in targets.criteria(target))
    row |= {"is_short": is_short, "firm_mw": None, "firm_mw_stderr": None}
    return row | {"classes": [], "fleet_changes": service.events(system)}


def of_year(here: Answers, there: Answers, system: System, options: Outlook) -> Record:
    """`here` has assessed the year as it is, and `there` is to sample it at the target.

    A year that cannot be brought to the target, or has no risk there, keeps what is known of it.
    """
    row, missing = _as_it_is(here.record, system, target_of(options)), "MW to add and no factors"
    try:
        asked = target_of(options), options.precision, here.sampling(system).samples
        need = here.ask(system, _need, asked)[0]
        row, missing = row | _of_need(system, need), "factors"
        row, missing = row | _accredited(there, system, need, options.precision), "tranches"
        if more := _tranches(system, options):
            moved = standards.with_firm(system, need["firm_mw"])
            row |= there.ask(moved, records.elcc_surface, more)[0]
    except InputError as reason:
        METHOD.warn(f"There are no {missing}. {reason}")
    row |= {"nameplate_mw": installed_mw(system), "highest_peak_mw": system.peak_mw}
    row["energy_mwh"] = forecast.energy_mwh(system)
    return row | {key: here.record[key] for key in _OF_AN_ASSESSMENT.split() if key in here.record}


def _first_short(years: Sequence[Record], errors: float = 0.0) -> int | None:
    """With each need moved by so many of its errors, of sampling and of the weather together."""
    for row in years:
        error_mw = np.hypot(row["firm_mw_stderr"] or 0, row.get("firm_mw_weather_stderr") or 0)
        if row["is_short"] if row["firm_mw"] is None else row["firm_mw"] + errors * error_mw > 0:
            return row["year"]
    return None


def gathered(finished: Sequence[Record], options: Outlook) -> list[Record]:
    """One outlook for each variant and point of a sweep. It takes the years out of the cases."""
    series: dict[str, list[Record]] = {}
    for case in finished:
        series.setdefault(case["case"].rpartition(", ")[0], []).append(case.pop("outlook"))
    found = []
    for name, years in series.items():
        shared = [x for x in years[0]["assumptions"] if all(x in y["assumptions"] for y in years)]
        for row in years:
            row["assumptions"] = [note for note in row["assumptions"] if note not in shared]
        found.append(
            {
                "name": name,
                "target": target_of(options),
                "first_year_short": _first_short(years),
                "first_year_short_earliest": _first_short(years, Z95),
                "first_year_short_latest": _first_short(years, -Z95),
                "years": years,
                "assumptions": shared,
            }
        )
    return found
