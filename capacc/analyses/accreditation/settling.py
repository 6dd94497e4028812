"""The choices of an accreditation, checked before any work is done."""

from dataclasses import replace

from capacc.analyses.accreditation.increments import parse_increment
from capacc.errors import InputError
from capacc.options import Accreditation
from capacc.stats.measures import MEAN, Measure
from capacc.stats.metrics import check_metric

SHARED = ("delta", "path")
"""The additions whose credits add up to what the members are worth together."""


def settled(options: Accreditation) -> Accreditation:
    """Return the options with one spelling of each choice, and defaults for any that are unused."""
    metric = check_metric(options.metric)
    risk = Measure.parse(options.risk)
    smooth = metric == "eue" and risk.kind != "quantile"
    method = options.method or ("ipa" if smooth else "mri")
    parse_increment(options.step)  # This checks it.
    if method.startswith("ipa") and risk.kind == "quantile":
        raise InputError(
            "IPA cannot be used here: a quantile rests on a single sample path, whose derivative "
            "does not converge. Use the method mri, or mean or CVaR of eue."
        )
    if method.startswith("ipa") and not smooth and (method != "ipa" or risk != MEAN):
        raise InputError(
            f"IPA cannot be used here: {metric} is a count, and only the method ipa has a slope "
            "for it, of its mean. Use that, or the method mri."
        )
    if options.joint and options.by != "class":
        raise InputError("A joint perturbation is of a class. Give --by class with --joint.")
    is_place = options.by in ("region", "interface")
    if options.addition != "marginal" and (method == "ipa-paper" or is_place):
        raise InputError(f"{options.addition} is for units and classes, by ipa, mri, elcc or efc.")
    if options.why and is_place:
        raise InputError(f"--why explains the factors of units and classes, not by {options.by}.")
    if options.addition in SHARED and method == "efc":
        raise InputError(f"{options.addition} shares out an ELCC. Use ipa, mri or elcc.")
    ignored = {
        "solver": method not in ("elcc", "efc"),
        "difference": method != "mri",
        "step": method.startswith("ipa"),
    }
    defaults = {name: getattr(Accreditation, name) for name in filter(ignored.get, ignored)}
    return replace(options, method=method, metric=metric, risk=str(risk), **defaults)
