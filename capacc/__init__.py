"""Capacity accreditation from one cached Monte Carlo baseline.

>>> import capacc
>>> baseline = capacc.simulate(capacc.load("ieee-rts-79"), samples=20_000, seed=1)
>>> factors = capacc.accredit(baseline, method="elcc", step=10)
>>> factors.sizes["resource"]
32
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from capacc.errors import CapaccError, CapaccWarning, InputError
from capacc.version import __version__

if TYPE_CHECKING:
    from capacc.analyses.accreditation.directions import Portfolio
    from capacc.cluster.clients import connect
    from capacc.library import plots
    from capacc.library.baseline import Baseline
    from capacc.library.plans import outlook
    from capacc.library.questions import accredit, calibrate, clear, curve, run_study, surface
    from capacc.library.sampling import open_baseline, simulate
    from capacc.library.systems import convolve, from_tables, load, save
    from capacc.system import (
        DemandResponse,
        Interface,
        Line,
        LoadForecast,
        LoadLevel,
        Maintenance,
        Scenario,
        Storage,
        System,
        TemperatureOutage,
        Unit,
    )

# Names load on first use, so that `capacc --help` need not wait for Dask and Numba.
_HOMES = {
    "analyses.accreditation.directions": "Portfolio",
    "cluster.clients": "connect",
    "library.baseline": "Baseline",
    "library.plans": "outlook",
    "library.questions": "accredit calibrate clear curve run_study surface",
    "library.sampling": "open_baseline simulate",
    "library.systems": "convolve from_tables load save",
    "system": (
        "DemandResponse Interface Line LoadForecast LoadLevel Maintenance Scenario Storage "
        "System TemperatureOutage Unit"
    ),
}

__all__ = [
    "Baseline",
    "CapaccError",
    "CapaccWarning",
    "DemandResponse",
    "InputError",
    "Interface",
    "Line",
    "LoadForecast",
    "LoadLevel",
    "Maintenance",
    "Portfolio",
    "Scenario",
    "Storage",
    "System",
    "TemperatureOutage",
    "Unit",
    "__version__",
    "accredit",
    "calibrate",
    "clear",
    "connect",
    "convolve",
    "curve",
    "from_tables",
    "load",
    "open_baseline",
    "outlook",
    "plots",
    "run_study",
    "save",
    "simulate",
    "surface",
]


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module("capacc.library.plots")
    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"capacc.{module}"), name)
    raise AttributeError(f"module 'capacc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
