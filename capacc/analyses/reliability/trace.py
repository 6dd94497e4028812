"""One sample, step by step: what each resource could give and gave, and where the power went."""

import numpy as np
import xarray as xr

from capacc.engine.evaluate import operate
from capacc.engine.kernels.layout import NEVER_OUT, Episodes, Operation
from capacc.engine.model.bits import are_set
from capacc.engine.model.model import Model
from capacc.errors import whole_number
from capacc.samples.drawing.episodes import stretches
from capacc.samples.samples import Samples
from capacc.system import Storage, Unit, demand, operation
from capacc.system.description import is_home


def _every_step(samples: Samples, sample: int) -> Episodes:
    """Draw a sample again with all its steps. A window begins at the start of its period."""
    model = samples.model
    sampler = samples.sampler.of_every_sample
    ((_, episodes),) = sampler.episodes(model, range(sample, sample + 1), model.need(np.inf))
    exact = np.array([np.diff(episodes.first).argmax()])  # A window may have a shorter run too.
    return stretches(episodes, exact, episodes.first[exact], episodes.first[exact + 1])[0]


def _available_mw(model: Model, unit: Unit, t: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Return what a unit has available in some steps, given their outage words."""
    whole, _, lost = model.shapes.outputs[unit.name]
    is_reduced = are_set(out, model.bits.reduced.get(unit.name, NEVER_OUT))
    is_out = are_set(out, model.bits.out.get(unit.name, NEVER_OUT))
    share = whole.share * model.shapes.values(whole.shape, t, out)
    share -= lost.share * model.shapes.values(lost.shape, t, out) * is_reduced
    return unit.capacity_mw * share * ~is_out


def _of_resources(model: Model, t: np.ndarray, out: np.ndarray, run: Operation) -> np.ndarray:
    """Return the MW available, the MW given and the MWh stored, each by (step, resource)."""
    resources = model.system.resources
    found = np.full((3, t.size, len(resources)), np.nan)
    for index, (name, part) in enumerate(resources.items()):
        if isinstance(part, Unit):
            found[:2, :, index] = _available_mw(model, part, t, out)
        elif isinstance(part, Storage):
            found[:, :, index] = run.storages[:, model.index_of[name]].T
        else:
            found[:2, :, index] = run.responses[:, model.index_of[name]].T
    return found


def interface_names(model: Model) -> list[str]:
    """Return the name of each interface. A flow is above 0 from its first region to its second."""
    return [f"{origin} - {end}" for origin, end in operation.links(model.system)]


def _imports_mw(model: Model, flow_mw: np.ndarray) -> np.ndarray:
    """Return what each region takes in less what it sends out, by (step, region)."""
    links = model.fleet.links
    regions = np.eye(model.fleet.regions.size)
    return flow_mw @ (regions[links["end"]] - regions[links["origin"]])


def of(samples: Samples, sample: int, rows: range | None = None) -> xr.Dataset:
    """Return the trace of a sample, or only of some `rows` of the system's series.

    `Baseline.trace` describes it.
    """
    sample = whole_number("The sample's number", sample, 0, samples.count - 1)
    system = samples.system
    model = samples.model
    episodes = _every_step(samples, sample)
    run = operate(model, episodes, of_resources=True)
    unserved_mwh = run.shed_mw[episodes.counted].sum() * system.step_h

    shown = slice(None) if rows is None else slice(*episodes.t.searchsorted([rows[0], rows.stop]))
    t = episodes.t[shown]
    run = Operation(*(each[shown] for each in run))
    available_mw, output_mw, stored_mwh = _of_resources(model, t, episodes.out[shown], run)
    flow_mw, forward_mw, reverse_mw = np.moveaxis(run.links, -1, 0)
    load_scale = demand.levels(system)[0][episodes.level[0]]
    load_mw = demand.required_mw(system, load_scale)[t]

    parts = list(system.resources.values())
    region_of = np.array([operation.region_of(system, part) for part in parts], int)
    supply_mw = output_mw @ np.eye(len(system.regions))[region_of]
    imports_mw = _imports_mw(model, flow_mw)
    surplus_mw = (supply_mw + imports_mw + run.shed_mw - load_mw).round(6) + 0.0

    def by(dimension: str, **columns: np.ndarray) -> dict[str, tuple]:
        return {
            key: (("time", dimension), values, {"units": "MWh" if key.endswith("mwh") else "MW"})
            for key, values in columns.items()
        }

    variables = by("resource", available_mw=available_mw, output_mw=output_mw)
    variables |= by("resource", stored_mwh=stored_mwh)
    variables |= by("region", load_mw=load_mw, imports_mw=imports_mw)
    variables |= by("region", shortfall_mw=run.shed_mw, surplus_mw=surplus_mw)
    variables |= by("interface", flow_mw=flow_mw)
    variables |= by("interface", forward_limit_mw=forward_mw, reverse_limit_mw=reverse_mw)
    labels = {
        "time": system.time[t],
        "counted": ("time", episodes.counted[shown].astype(bool)),
        "resource": np.array(list(system.resources), object),
        "class": ("resource", np.array([part.class_ for part in parts], object)),
        "kind": ("resource", np.array([part.table for part in parts], object)),
        "resource_region": ("resource", np.array(system.regions, object)[region_of]),
        "region": np.array(system.regions, object),
        "is_home": ("region", is_home(system)),
        "interface": np.array(interface_names(model), object),
    }
    about = {
        "sample": sample,
        "scenario": system.scenarios[model.steps["scenario"][episodes.t[0]]].name,
        "load_level": float(load_scale),
        "step_h": system.step_h,
        "unserved_mwh": float(unserved_mwh),
    }
    return xr.Dataset(variables, labels, samples.attributes | about)
