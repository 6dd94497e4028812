"""Tranches of any number of technologies, each added by itself: the edges of a surface."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from capacc.analyses.planning import surface
from capacc.errors import InputError
from capacc.io.formats.tables.candidates import new_resources
from capacc.options import Surface
from capacc.results.table import Table
from capacc.samples import side_by_side
from capacc.samples.samples import Samples
from capacc.system import System


def _each(options: Surface) -> list[Surface]:
    """Return a surface of one axis for each thing, which starts from nothing added."""
    if not (hasattr(options.add, "items") and options.add):
        raise InputError("Give something to add, like --add Wind=0:2000:500.")
    new = new_resources(options.candidates)
    found = []
    for member, given in options.add.items():
        mw = surface.amounts(getattr(member, "name", member), given)
        own: Any = [part for part in new if member in (part.name, part.class_)]
        add = {member: sorted({0.0, *mw})}
        found.append(replace(options, add=add, candidates=own, separately=False))  # type: ignore[arg-type]
    if idle := [p.name for p in new if not {p.name, p.class_} & options.add.keys()]:
        raise InputError(f"The candidate {idle[0]!r} is never added. Give --add {idle[0]}=0:...")
    return found


def check(system: System, options: Surface) -> None:
    for each in _each(options) if options.separately else [options]:
        surface.plan(system, each)


def answer(samples: Samples, options: Surface) -> Table:
    """Return a surface, or the tranches of each thing by itself. `capacc.surface` describes it."""
    if not options.separately:
        return surface.over_grid(samples, options)
    check(samples.system, options)
    edges = []
    works = [partial(surface.over_grid, samples, each) for each in _each(options)]
    for table in side_by_side.run("tranches", works):
        edge = table.dataset.isel(resource=0)
        names = np.full(edge.sizes["point"], edge.resource.item(), object)
        edges.append(edge.assign_coords(resource=("point", names)))
    return Table("tranches", xr.concat(edges, "point", combine_attrs="drop_conflicts"))
