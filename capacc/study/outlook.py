"""An outlook: a case for each year, brought to the target by firm MW and accredited there."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from capacc.accreditation.settling import settled
from capacc.accreditation.totals import LoadScale
from capacc.baseline.samples import SampleSet
from capacc.errors import InputError, abridge
from capacc.formats.tables.candidates import candidate
from capacc.messages import METHOD
from capacc.options import Accreditation, Calibration, Changes, Outlook, Surface
from capacc.planning import standards, tranches
from capacc.planning.calibration import CUSTOMARY, installed_mw, shifts_of
from capacc.risk.metrics import Z95
from capacc.study import records
from capacc.study.answers import Answers
from capacc.study.records import Record
from capacc.study.request import Case, Study
from capacc.system import System, Unit, demand, forecast, service
from capacc.system.description import year_of

MOST_YEARS = 100
ERRORS = ("", "_stderr", "_weather_stderr")
_OF_A_CLASS = "name class nameplate_mw factor stderr weather_stderr accredited_mw method samples"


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
    return standards.spelled(options.target or str(CUSTOMARY))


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
            raise InputError("There is no table load_forecast to take the years from. Give --years.")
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
    years = options.tranche_years
    if not (options.add or options.candidates) or (years and year_of(system) not in parse_years(years)):
        return None

    def names(parts: Any) -> set[Any]:
        return {getattr(part, key, None) for part in parts for key in ("name", "class_")}

    there = names([*system.resources.values(), *map(candidate, options.candidates)])
    if gone := [name for name in options.add if name in names(system.plan.absent) - there]:
        METHOD.warn(f"There are no tranches of {abridge(gone)}, as none is in service. Give a --candidate.")
    add = {name: mw for name, mw in options.add.items() if name not in gone}
    return Surface(add, candidates=options.candidates, separately=True) if add or not gone else None


def check(system: System, options: Outlook) -> None:
    for criterion in standards.criteria(target_of(options)):
        criterion.check_period(system)
    if asked := _tranches(system, options):
        tranches.check(system, asked)


def with_firm(system: System, firm_mw: float) -> System:
    """As `perturbation.firm` changes it. Neither load levels nor a reserve share scale these MW."""
    if firm_mw <= 0:
        return system.replace(reserve_mw=system.reserve_mw - firm_mw)
    label = "Perfect MW to reach the target"
    units = [
        Unit(name=f"{label}, {region}", class_=label, region=region, capacity_mw=firm_mw * share)
        for region, share in zip(system.regions, demand.load_shares(system).tolist(), strict=True)
    ]
    return system.add(*units)


def _need(baseline: SampleSet, options: Calibration) -> Record:
    found = standards.calibrate(baseline, options)
    return records.calibrated(found)["calibration"] | records.plain({"shifts": shifts_of(found)})


def _factors(baseline: SampleSet, options: Accreditation, load: LoadScale) -> Record:
    return records.accreditation(baseline, options, load, places=False)


def _at_target(answers: Answers, system: System, need: Record, options: Outlook) -> Record:
    moved, row = with_firm(system, need["firm_mw"]), Record()
    shifts_mw = np.array(need["shifts"], float)
    load = LoadScale(1.0, need["firm_mw_stderr"], shifts_mw, firm_mw=need["firm_mw"])
    asked = Accreditation(resources=list(system.resources), by="class", precision=options.precision)
    found = answers.ask(moved, partial(_factors, load=load), settled(asked))[0]
    for each in found["resources"]:
        own = {key: each[key] for key in _OF_A_CLASS.split() if key in each}
        errors = {key: own[key] for key in ("stderr", "weather_stderr") if key in own}
        own |= {f"accredited_mw_{k}": x and x * own["nameplate_mw"] for k, x in errors.items()}
        row.setdefault("classes", []).append(own)
    totals, peak_mw = found["totals"], forecast.peak_mw(system)
    for error in (e for e in ERRORS if f"accredited_mw{e}" in totals):
        required_mw = totals[f"accredited_requirement_mw{error}"]
        row[f"accredited_mw{error}"] = totals[f"accredited_mw{error}"]
        row[f"accredited_requirement_mw{error}"] = required_mw
        row[f"accredited_reserve_margin{error}"] = required_mw and required_mw / peak_mw - (not error)
    if more := _tranches(system, options):
        row |= answers.ask(moved, records.elcc_surface, more)[0]
    return row


def of_year(here: Answers, there: Answers, system: System, options: Outlook) -> Record:
    """`here` has assessed the year as it is, and `there` is to sample it at the target.

    A year that cannot be brought to the target, or has no risk there, keeps what is known of it.
    """
    assessed, target, peak_mw = here.record, target_of(options), forecast.peak_mw(system)
    row: Record = {"year": year_of(system), "peak_mw": peak_mw, "highest_peak_mw": system.peak_mw}
    row |= {"energy_mwh": forecast.energy_mwh(system), "nameplate_mw": installed_mw(system)}
    row["metrics"] = metrics = assessed.get("mean_metrics", assessed["metrics"])
    is_short = any(metrics[m]["value"] > most for m, most in standards.criteria(target))
    row |= {"is_short": is_short, "firm_mw": None, "firm_mw_stderr": None, "classes": []}
    row |= {key: assessed[key] for key in ("seasons", "regions") if key in assessed}
    row |= {key: assessed[key] for key in ("samples", "focus", "shortfall_samples", "assumptions")}
    row["fleet_changes"] = service.events(system)
    try:
        need = here.ask(system, _need, Calibration(target, adjust="firm"))[0]
        row |= {key: need[key] for key in ("binding", "criteria") if key in need}
        row |= {"is_short": need["firm_mw"] > 0, "requirement_mw": need["requirement_mw"]}
        row["reserve_margin"] = need["requirement_mw"] / peak_mw - 1
        for error in (e for e in ERRORS if f"firm_mw{e}" in need):
            row[f"firm_mw{error}"] = mw = need[f"firm_mw{error}"]
            if error:
                row |= {f"requirement_mw{error}": mw, f"reserve_margin{error}": mw and mw / peak_mw}
        row |= _at_target(there, system, need, options)
    except InputError as reason:
        what = "tranches" if row["classes"] else "MW to add and no factors" if row["firm_mw"] is None else "factors"
        METHOD.warn(f"There are no {what}. {reason}")
    return row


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
