"""A frozen, validated description of a power system."""

from capacc.system.description import Scenario
from capacc.system.parts import (
    DemandResponse,
    Interface,
    Line,
    LoadForecast,
    LoadLevel,
    Maintenance,
    Resource,
    Storage,
    TemperatureOutage,
    Unit,
)
from capacc.system.system import System

__all__ = [
    "DemandResponse",
    "Interface",
    "Line",
    "LoadForecast",
    "LoadLevel",
    "Maintenance",
    "Resource",
    "Scenario",
    "Storage",
    "System",
    "TemperatureOutage",
    "Unit",
]
