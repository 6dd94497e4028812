"""An outlook: a case for each year, brought to the target by firm MW and accredited there."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from capacc.analyses.accreditation import seasons
from capacc.analyses.planning import neighbours, standards, targets, tranches
from capacc.analyses.reliability.peaks import median_peak_mw
from capacc.cluster import usual
from capacc.cluster.progress import followed_by
from capacc.errors import InputError, in_full
from capacc.io.formats.tables.candidates import new_resources
from capacc.messages import METHOD
from capacc.options import Calibration, Changes, Outlook, Surface
from capacc.results.table import Table
from capacc.samples.drift import Drift
from capacc.samples.samples import Samples
from capacc.stats.estimate import Z95, Estimate
from capacc.study import counting
from capacc.study.findings import CaseFindings, OutlookFindings, Tables, Year
from capacc.study.questions import Asker
from capacc.study.request import Case, Study
from capacc.system import System, forecast, service
from capacc.system.description import year_of
from capacc.system.service import installed_mw

MOST_YEARS = 100
"""No plan is longer, so more years most likely come of a slip."""

_RANGE = re.compile(r"(?P<first>[1-9]\d{3})(?:[:-](?P<last>\d{4})(?::(?P<stride>[1-9]\d*))?)?")


def _years_in(text: str) -> range:
    """Return the years of a text like 2030, 2030:2040 or 2030:2040:5, or none if it is not one."""
    match = _RANGE.fullmatch(text)
    if not match:
        return range(0)
    last = int(match["last"] or match["first"])
    return range(int(match["first"]), last + 1, int(match["stride"] or 1))


def parse_years(given: Any) -> list[int]:
    """Return the years that a number, a text or a list of those stands for, in order.

    >>> parse_years("2027:2029,2035"), parse_years("2030:2040:5"), parse_years([2031, 2030])
    ([2027, 2028, 2029, 2035], [2030, 2035, 2040], [2030, 2031])
    """
    is_list = np.iterable(given) and not isinstance(given, str)
    text = ",".join(map(str, given)) if is_list else str(given)
    ranges = [_years_in(piece) for piece in text.replace(" ", "").split(",")]
    if not all(ranges) or sum(map(len, ranges)) > MOST_YEARS:
        raise InputError(
            f"The years {given!r} will not do. Give up to {MOST_YEARS}, like 2027:2036 or "
            "2030,2035."
        )
    return sorted({year for years in ranges for year in years})


def target_of(options: Outlook) -> str:
    return targets.spelled(options.target or str(targets.CUSTOMARY))


def _years(system: System, options: Outlook) -> list[int]:
    """Return the years of an outlook on a system, or raise an error if it can have none."""
    if system.plan.refusal:
        raise InputError(f"There can be no outlook. {system.plan.refusal}")
    years = forecast.years_of(system) if options.years is None else parse_years(options.years)
    if not years:
        raise InputError("There is no table load_forecast to take the years from. Give --years.")
    if options.tranche_years is not None:
        if not options.add:
            raise InputError("--tranche-years needs tranches, like --add Solar=0:600:200.")
        others = set(parse_years(options.tranche_years)) - set(years)
        if others:
            raise InputError(f"The tranche year {min(others)} is not a year of the outlook.")
    return years


def cases(study: Study, options: Outlook, start_of: Callable[[Case], System]) -> Iterator[Case]:
    """Yield each of the study's cases in each year."""
    for case in study.cases:
        if case.year is not None:
            raise InputError("An outlook has years of its own. Give `years`, and no `year`.")
        for year in _years(start_of(case), options):
            yield replace(
                case,
                changes=[*case.changes, Changes(year=year)],
                name=f"{case.name}, {year}" if case.settings else str(year),
                settings={**case.settings, "year": year},
            )


def _names_and_classes(parts: Iterable[Any]) -> set[Any]:
    return {getattr(part, key, None) for part in parts for key in ("name", "class_")}


def _tranches(system: System, options: Outlook) -> Surface | None:
    """Return the tranches to value in a year. What is only in service in other years has none."""
    is_chosen = not options.tranche_years or year_of(system) in parse_years(options.tranche_years)
    if not (is_chosen and (options.add or options.candidates)):
        return None
    present = _names_and_classes([*system.resources.values(), *new_resources(options.candidates)])
    only_in_other_years = _names_and_classes(system.plan.absent) - present
    gone = [name for name in options.add if name in only_in_other_years]
    add = {name: mw for name, mw in options.add.items() if name not in gone}
    if gone:
        METHOD.warn(
            f"There are no tranches of {in_full(gone)}, as none is in service. Give a --candidate."
        )
        if not add:
            return None
    return Surface(add, candidates=options.candidates, separately=True)


def check(system: System, options: Outlook) -> None:
    """Raise an error for all that can be found wrong with a year before sampling."""
    for criterion in targets.criteria(target_of(options)):
        criterion.check_period(system)
    if options.seasons:
        seasons.steps_of(system, options.seasons)
    asked = _tranches(system, options)
    if asked:
        tranches.check(system, asked)


def _as_it_is(system: System, assessed: Tables, target: str) -> Year:
    """Return what is known of a year before it is brought to the target."""
    means = {row["metric"]: row["value"] or 0 for row in assessed["means"].records}
    figures = {
        "year": year_of(system),
        "peak_mw": forecast.peak_mw(system),
        "median_peak_mw": forecast.peak_mw(system),
        "is_short": any(means[metric] > most for metric, most in targets.criteria(target)),
        "firm_mw": math.nan,
        "firm_mw_stderr": math.nan,
    }
    return Year(Table("outlook").with_attributes(figures), assessed, service.events(system))


def _add_need(found: Year, system: System, need: Table) -> None:
    """Add the firm MW that a year needs, and the requirement in nameplate that follows."""
    firm_mw = need.estimates["firm_mw"]
    requirement_mw = installed_mw(system) + firm_mw
    figures = {
        "is_short": float(firm_mw) > 0,
        "binding": need.dataset.attrs["binding"],
        "firm_mw": firm_mw,
        "requirement_mw": requirement_mw,
        "planning_reserve_margin": need.estimates["planning_reserve_margin"],
        "reserve_margin": requirement_mw / forecast.peak_mw(system) - 1,
    }
    if "tie_benefit_mw" in need.estimates:
        figures["tie_benefit_mw"] = need.estimates["tie_benefit_mw"]
    found.need = need
    found.figures = found.figures.with_attributes(figures)


def _class_table(classes: Sequence[counting.Counted], samples: int) -> Table:
    names = np.array([each.name for each in classes], object)
    nameplate_mw = np.array([each.nameplate_mw for each in classes])
    accredited_mw = Estimate.stack([each.accredited_mw for each in classes])
    columns = {
        "nameplate_mw": nameplate_mw,
        "factor": accredited_mw / nameplate_mw,
        "accredited_mw": accredited_mw,
        "method": np.array([each.method for each in classes], object),
        "samples": np.full(len(classes), samples),
    }
    table = Table("class_factors").with_labels("row", {"name": names, "class": names})
    return table.with_columns("row", columns)


def _balance(accredited_mw: Estimate, firm_mw: Estimate, peak_mw: Estimate) -> dict[str, Estimate]:
    """Return the requirement and its margin, in MW as the rule counts them."""
    requirement_mw = accredited_mw + firm_mw
    return {
        "accredited_mw": accredited_mw,
        "accredited_requirement_mw": requirement_mw,
        "accredited_planning_reserve_margin": requirement_mw / peak_mw - 1,
    }


def _add_counts(found: Year, here: Asker, there: Asker, options: Outlook) -> None:
    """Add what each class counts for, and the requirement in those MW, by year and by season."""
    system = here.draw.system
    assert found.need
    firm_mw = found.need.estimates["firm_mw"]
    steps_of = seasons.steps_of(system, options.seasons) if options.seasons else {}
    counts = counting.count(
        system, options, steps_of, lambda asked: there.ask(asked).main, firm_mw.year_count
    )
    found.classes = _class_table(counts.in_year, counts.samples)
    for part in service.there_for_part(system):
        found.part_year.setdefault(part.class_, []).append(part.name)
    figures = _balance(counts.total_mw, firm_mw, found.need.estimates["median_peak_mw"])
    requirement_mw = figures["accredited_requirement_mw"]
    figures["accredited_reserve_margin"] = requirement_mw / forecast.peak_mw(system) - 1
    found.figures = found.figures.with_attributes(figures)

    shares = there.run(seasons.risk_shares, "eue", list(steps_of.values())) if steps_of else ()
    for (season, steps), share in zip(steps_of.items(), shares, strict=True):
        classes = _class_table(counts.by_season[season], counts.samples)
        peak_mw = here.run(median_peak_mw, steps)
        in_nameplate_mw = counting.installed_at_peak_mw(system, steps) + firm_mw
        of_season = {
            "season": season,
            "months": seasons.parse(options.seasons or "")[season],
            "risk_share": share,
            "median_peak_mw": peak_mw,
            "firm_mw": firm_mw,
            "requirement_mw": in_nameplate_mw,
            "planning_reserve_margin": in_nameplate_mw / peak_mw - 1,
            **_balance(classes.estimates["accredited_mw"].sum(), firm_mw, peak_mw),
        }
        found.by_season.append(classes.with_attributes(of_season))


def _need(samples: Samples, target: str, precision: float, count: int) -> Tables:
    """Return the calibration of a year by firm MW, with any tie benefit."""
    tables = standards.firm_for(samples, target, precision, count)
    options = Calibration(target, adjust="firm")
    return tables | {
        "calibration": neighbours.with_tie_benefit(samples, options, tables["calibration"])
    }


def year(
    here: Asker,
    assessed: Tables,
    options: Outlook,
    asker_at: Callable[[System, Drift, System | None], Asker],
) -> Year:
    """Bring the year that `here` has assessed to the target, and accredit it there.

    `asker_at` samples the year once firm MW are added. A year that cannot be brought to the target,
    or has no risk there, keeps what is known of it.
    """
    system = here.draw.system
    target = target_of(options)
    found = _as_it_is(system, assessed, target)
    missing = "MW to add and no factors"
    try:
        count = here.draw.sampling.samples
        with followed_by(usual.AFTER["a year's target"]):
            calibrated = here.run(_need, target, options.precision, count)
        need = calibrated["calibration"]
        _add_need(found, system, need)

        missing = "factors"
        if not need.estimates["achieved"].value > 0:
            raise InputError(
                "The MW that meet the target leave no shortfall, so no risk to reduce."
            )
        firm = standards.drift_of(need)
        at_target = standards.with_firm(system, float(firm.amount))
        there = asker_at(at_target, firm, standards.stand_in(system, calibrated))
        _add_counts(found, here, there, options)

        missing = "tranches"
        additions = _tranches(system, options)
        if additions:
            found.tranches = there.ask(additions).main
    except InputError as reason:
        METHOD.warn(f"There are no {missing}. {reason}")
    sizes = {
        "nameplate_mw": installed_mw(system),
        "highest_peak_mw": system.peak_mw,
        "energy_mwh": forecast.energy_mwh(system),
    }
    found.figures = found.figures.with_attributes(sizes)
    return found


def _is_short(found: Year, errors: float) -> bool:
    """Return whether a year is short once its need is moved by so many of its errors.

    Those are the errors of sampling and of the weather together.
    """
    if found.need is None:
        return found.figures.dataset.attrs["is_short"]
    firm_mw = found.need.estimates["firm_mw"]
    error_mw = math.hypot(*np.nan_to_num([firm_mw.stderr, firm_mw.weather_stderr]))
    return float(firm_mw) + errors * error_mw > 0


def _first_short(years: Sequence[Year], errors: float = 0.0) -> int | None:
    short = [each.figures.dataset.attrs["year"] for each in years if _is_short(each, errors)]
    return short[0] if short else None


def gathered(finished: Sequence[CaseFindings], options: Outlook) -> list[OutlookFindings]:
    """Gather the years into one outlook for each variant and each point of a sweep."""
    years_by_name: dict[str, list[Year]] = {}
    for found in finished:
        assert found.year
        name_without_year = found.case.name.rpartition(", ")[0]
        years_by_name.setdefault(name_without_year, []).append(found.year)
    outlooks = []
    for name, years in years_by_name.items():
        first_short = {
            "first_year_short": _first_short(years),
            "first_year_short_earliest": _first_short(years, Z95),
            "first_year_short_latest": _first_short(years, -Z95),
        }
        outlooks.append(
            OutlookFindings(name, target_of(options), options.counting, years, first_short)
        )
    return outlooks
