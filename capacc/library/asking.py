"""Put one question to a user's baseline, as a study of one case."""

from dataclasses import replace
from typing import Any

import xarray as xr

from capacc.analyses.accreditation.settling import settled
from capacc.library.baseline import Baseline, samples_of, with_warnings
from capacc.options import Accreditation, Changes, Clearing, Options, Reading
from capacc.study.findings import CaseFindings
from capacc.study.request import Case, Study
from capacc.study.runner import Runner


def _findings(baseline: Baseline, changes: Changes, **asked: Any) -> CaseFindings:
    """Run a study on a baseline, with no assessment and no tables beside the answer."""
    case = Case([changes], sampling={})
    study = Study(samples_of(baseline), Reading(), [case], side_tables=False, **asked)
    (found,) = Runner(study).run().cases
    return found


def _factors(baseline: Baseline, options: Accreditation) -> xr.Dataset:
    changes = Changes(calibrate=options.calibrate)
    question = replace(settled(options), calibrate=None)
    found = _findings(baseline, changes, questions=[question])
    factors = found.answers[0].main.dataset
    if not found.calibrated:
        return factors
    return factors.assign_attrs(binding=found.calibrated["calibration"].dataset.attrs["binding"])


def _dataset(baseline: Baseline, options: Options) -> xr.Dataset:
    if isinstance(options, Accreditation):
        return _factors(baseline, options)
    if isinstance(options, Clearing):
        market = _findings(baseline, Changes(), questions=[], market=options).market
        assert market
        return market.dataset
    return _findings(baseline, Changes(), questions=[options]).answers[0].main.dataset


def answered(baseline: Baseline, options: Options) -> xr.Dataset:
    """Return the dataset that answers a question, with any warnings among its attributes."""
    return with_warnings(lambda: _dataset(baseline, options))
