"""Judge whether a case meets its reliability target, for the top of the page."""

import math

from capacc.analyses.planning import targets
from capacc.analyses.planning.targets import CUSTOMARY, Target
from capacc.report import wording
from capacc.results.records import Record

VERDICTS = {
    "misses": "Missed",
    "unknown": "Unknown",
    "at": "Brought to it",
    "near": "Too close to tell",
    "meets": "Met",
}
"""The words for each verdict, from the worst to the best."""

ERRORS_FROM_AIM = 4
"""A case that was brought to a target is at it within so many errors, as chance rarely exceeds."""

SEARCH_SLACK = 1e-3
"""It may be off by this share of the target too, since a search stops near its root."""


def _judged(case: Record, criterion: Target, years: float, aimed_at: str | None) -> Record:
    """Judge a case by one criterion, which is for so many years.

    A case that was brought to the criterion on other samples is off it by the errors of both.
    """
    metric, target = criterion
    estimate = wording.mean_metrics(case)[metric]
    stderr = estimate["stderr"] or 0
    aim_stderr = case.get("calibration", {}).get("achieved_stderr") or stderr
    reach = ERRORS_FROM_AIM * math.hypot(stderr, aim_stderr) + SEARCH_SLACK * target
    if estimate["value"] is None:
        word = "unknown"
    elif aimed_at == str(criterion) and abs(estimate["value"] - target) <= reach:
        word = "at"
    elif estimate["high"] is not None and estimate["high"] <= target * years:
        word = "meets"
    elif estimate["low"] > target * years:
        word = "misses"
    else:
        word = "near"
    return {"word": word, "estimate": estimate, "metric": metric, "target": target}


def verdict(case: Record, target: str | None) -> Record:
    """Judge a case by the criterion that fares worst.

    A target that is given is for a study period, and the customary one is for a year.
    """
    aimed_at = case.get("calibrated_to") or case.get("clearing", {}).get("target")
    target = target or aimed_at
    years = 1.0 if target else case["period_years"]
    if aimed_at and aimed_at == case.get("calibration", {}).get("target"):
        aimed_at = case["calibration"]["binding"]
    standard = targets.spelled(target or str(CUSTOMARY))
    judged = [_judged(case, each, years, aimed_at) for each in targets.criteria(standard)]
    worst, *others = sorted(judged, key=lambda found: list(VERDICTS).index(found["word"]))
    about = {"standard": standard, "years": years, "is_customary": not target}
    return worst | about | {"others": others}


def before_calibration(case: Record, target: str | None) -> Record | None:
    """Return a calibrated case as it was at the load as given, with a verdict of its own."""
    if "as_given" not in case:
        return None
    before = {"period_years": case["period_years"], "season": case["season"]} | case["as_given"]
    return before | {"risk": "mean", "verdict": verdict(before, target or before["target"])}


def in_a_word(section: Record, as_given: bool) -> str:
    """Word the verdict on a section of the page, at the load as given if asked and known."""
    case = section["before"] if as_given and section["before"] else section
    word = case["verdict"]["word"]
    if word == "near" and not case["shortfall_samples"]:
        return "No shortfall seen"
    return VERDICTS[word]
