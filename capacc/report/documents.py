"""Render a study's findings as JSON. The terminal, the page and the sheets are made from that."""

from collections.abc import Callable, Sequence

from capacc.messages import Message, by_weight
from capacc.options import (
    Accreditation,
    Assessment,
    Calibration,
    Convolution,
    Curve,
    Surface,
    Tracing,
)
from capacc.report import footnotes, shapes, wording
from capacc.results.records import Record, plain
from capacc.study.findings import Answer, CaseFindings, Findings, OutlookFindings, Tables, Year

_OF_A_YEAR_AS_IT_IS = ("samples", "focus", "shortfall_samples", "seasons", "regions", "assumptions")
"""What a year of an outlook repeats from its assessment."""


def _assessment(tables: Tables) -> Record:
    """Render an assessment. If it has tails, they are its `metrics`, and the means move aside."""
    record = plain(tables["means"].dataset.attrs)
    assumptions = record.pop("assumptions")
    record["metrics"] = shapes.metrics(tables.get("tails", tables["means"]).records)
    if "tails" in tables:
        record["mean_metrics"] = shapes.metrics(tables["means"].records)
    for name in (f"{by}s" for by in wording.GROUPS):
        if name in tables:
            record[name] = shapes.breakdown(tables[name])
    if "region_tails" in tables:
        record["region_tails"] = shapes.breakdown(tables["region_tails"])
    for name in ("flows", "calls", "event_sizes", "history_days", "history_hours"):
        if name in tables:
            record[name] = tables[name].records
    if record["focus"]:
        assumptions += [wording.checked(record), footnotes.FOCUSED]
    record["assumptions"] = assumptions
    if "hourly" in tables:
        record["hourly"] = tables["hourly"].records
    return record


def _accreditation(tables: Tables) -> Record:
    main = tables["resources"].dataset
    record: Record = {"resources": shapes.factors(main)}
    if "classes" in tables:
        record["classes"] = shapes.factors(tables["classes"].dataset)
    totals = shapes.totals_of(main)
    if totals:
        record["totals"] = totals
    if "risk_share" in main:
        record["season_shares"] = shapes.season_shares(main)
    for name in ("worth_by_region", "worth_by_interface"):
        if name in tables:
            record.setdefault("locations", []).extend(shapes.factors(tables[name].dataset))
    return record


def _calibration(tables: Tables) -> Record:
    found = shapes.calibration(tables["calibration"].dataset, tables["spare"].dataset)
    return {"calibration": found}


def _curve(tables: Tables) -> Record:
    record = shapes.curve(tables["curve"].dataset, tables["centre"].dataset)
    for name, table in tables.items():
        if name.startswith("curve of "):
            record.setdefault("region_curves", []).extend(shapes.region_curve(table.dataset))
    return record


def _surface(tables: Tables) -> Record:
    if "tranches" in tables:
        return {"tranches": shapes.tranches(tables["tranches"].dataset)}
    return shapes.surface(tables["surface"].dataset)


RENDERERS: dict[type, Callable[[Tables], Record]] = {
    Assessment: _assessment,
    Accreditation: _accreditation,
    Calibration: _calibration,
    Curve: _curve,
    Surface: _surface,
    Tracing: lambda tables: {"traces": tables["traces"].records},
    Convolution: lambda tables: shapes.exact(tables["exact"].dataset),
}
"""For each kind of question, the function that gives the keys which it adds to its case."""


def _calibrated(tables: Tables) -> Record:
    """Render the calibration of a case's load, and any reliability at the load as given."""
    record = _calibration(tables)
    calibration = record["calibration"]
    record["calibrated_to"] = calibration["target"]
    if "as_given" in tables:
        before = tables["as_given"]
        shared = [key for key in calibration if key.startswith(("spare_", "target", "adjust"))]
        record["as_given"] = {key: calibration[key] for key in shared}
        record["as_given"] |= plain(before.dataset.attrs)
        record["as_given"]["metrics"] = shapes.metrics(before.records)
    return record


def _merge(record: Record, more: Record) -> None:
    """Add one answer's keys to its case. Lists grow, and the totals stay those of the first run."""
    for key, value in more.items():
        if key == "totals":
            record.setdefault(key, value)
        elif key in ("locations", "season_shares"):  # Several runs may give the very same rows.
            known = record.get(key, [])
            record[key] = known + [row for row in value if row not in known]
        elif isinstance(value, list):
            record[key] = record.get(key, []) + value
        else:
            record[key] = value


def _runs(answers: Sequence[Answer]) -> list[Record]:
    """Return the time that the baseline took, and the settings and effort of each accreditation."""
    rows: list[Record] = []
    for answer in answers:
        if isinstance(answer.options, Assessment):
            rows.append({"method": "baseline", "seconds": answer.seconds})
        elif isinstance(answer.options, Accreditation):
            counts = answer.main.dataset.evaluations.values.tolist()
            effort = {"resources": len(counts), "evaluations": sum(counts) / len(counts)}
            rows.append(vars(answer.options) | effort | {"seconds": answer.seconds})
    return rows


def _case(found: CaseFindings) -> Record:
    record: Record = {"case": found.case.name, "settings": found.case.settings}
    record["changes_made"] = [text for each in found.case.changes for text in wording.changes(each)]
    if found.calibrated:
        record |= _calibrated(found.calibrated)
    if found.market:
        record |= shapes.markets(found.market.dataset)
    for answer in found.answers:
        _merge(record, RENDERERS[type(answer.options)](answer.tables))
    if found.detail:
        record["detail"] = found.detail
    record["runs"] = _runs(found.answers)
    record |= by_weight(found.messages)
    if found.comparison:
        record["compared_with"] = found.comparison.compared_with
        record["changed_inputs"] = found.comparison.inputs.records
        record["changed_figures"] = found.comparison.figures.records
    return record


def _year(found: Year) -> Record:
    assessed = _assessment(found.assessment)
    record = plain(found.figures.dataset.attrs)
    record["metrics"] = wording.mean_metrics(assessed)
    record["classes"] = [
        row | {"part_year": found.part_year.get(row["class"], [])}
        for row in (found.classes.records if found.classes else ())
    ]
    if found.by_season:
        record["by_season"] = [
            plain(season.dataset.attrs) | {"classes": season.records} for season in found.by_season
        ]
    record["fleet_changes"] = found.fleet_changes
    if found.need:
        record |= shapes.criteria(found.need.dataset)
    if found.tranches:
        record["tranches"] = shapes.tranches(found.tranches.dataset)
    return record | {key: assessed[key] for key in _OF_A_YEAR_AS_IT_IS if key in assessed}


def _outlook(found: OutlookFindings) -> Record:
    """Render an outlook. An assumption that holds in all its years is stated once."""
    years = [_year(year) for year in found.years]
    by_year = [year["assumptions"] for year in years]
    shared = [text for text in by_year[0] if all(text in texts for texts in by_year)]
    for year in years:
        year["assumptions"] = [text for text in year["assumptions"] if text not in shared]
    record: Record = {"name": found.name, "target": found.target, "counting": found.counting}
    record |= found.first_short
    return record | {"years": years, "assumptions": shared}


def _without(record: Record, *keys: str) -> Record:
    return {key: value for key, value in record.items() if key not in keys}


def in_full(findings: Findings, messages: Sequence[Message], is_command: bool) -> Record:
    """Render all the findings, with what only the report and the sheets show.

    A study that `is_command` came from flags. Its case has no timings and, unless it is one year
    of an outlook, no name and no messages apart from the run's.
    """
    cases = [_case(found) for found in findings.cases]
    if is_command:
        unnamed = () if findings.outlooks else ("case", "settings", "warnings", "notes")
        cases = [_without(case, "runs", *unnamed) for case in cases]
    results: Record = {
        "title": findings.title,
        "target": findings.target,
        "seed": cases[0].get("seed"),
        "cases": cases,
    }
    if findings.outlooks:
        results["outlooks"] = [_outlook(found) for found in findings.outlooks]
    results |= findings.audit
    results["samples"] = findings.samples
    return results | dict(findings.study.header) | by_weight(messages)


def published(results: Record, is_command: bool) -> Record:
    """Return the part of the full results that --json prints and results.json holds.

    For a command, that is its one case or its one outlook.
    """
    cases = [_without(case, "detail") for case in results["cases"]]
    if not is_command:
        return _without(results, "inputs") | {"cases": cases}
    said = {"warnings": results["warnings"], "notes": results["notes"]}
    if "outlooks" in results:
        about = {"system": results["title"], "seed": results["seed"]}
        return about | _without(results["outlooks"][0], "name") | said
    return cases[0] | said
