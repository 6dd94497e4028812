"""The built-in systems."""

from functools import cache
from importlib import import_module

from capacc.system import System

NAMES = ("rts-gmlc", "ieee-rts-79", "new-england", "full-study", "storm-study")


@cache
def build(name: str) -> System:
    """Return the built-in system of this name, which its own module builds."""
    return import_module(f"capacc.io.cases.{name.replace('-', '_')}").build()
