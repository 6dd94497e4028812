"""What one resource can give in the hours that matter, for the page that its owner gets."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from capacc.analyses.reliability.timing import HOURS_LISTED
from capacc.messages import METHOD
from capacc.options import Accreditation, Options
from capacc.results.records import Record, plain
from capacc.system import Resource, System, operation

MOST_PAGES = 50
"""A run that names hundreds of resources does not fill its folder with their pages."""


def named(questions: Sequence[Options], system: System) -> list[Resource]:
    """Return the resources and candidates that are each asked about by their own name."""
    found: dict[str, Resource] = {}
    for options in questions:
        if isinstance(options, Accreditation) and options.by == "unit":
            for each in options.resources or ():
                part = system.resources.get(each) if isinstance(each, str) else each
                if isinstance(part, Resource):
                    found[part.name] = part
    if len(found) > MOST_PAGES:
        METHOD.note(f"Of the resources that are named, the first {MOST_PAGES} get a page each.")
    return list(found.values())[:MOST_PAGES]


def _by(steps: pd.DataFrame, labels: pd.Series) -> list[Record]:
    """Return the share of the risk and the risk-weighted output of the steps with each label."""
    groups = steps.assign(weighted=steps.share * steps.output_mw).groupby(labels)
    sums = groups[["share", "weighted"]].sum()
    return [
        {"label": label, "share": share, "output_mw": weighted / share}
        for label, (share, weighted) in sums.iterrows()
        if share > 0
    ]


def in_hours_that_matter(
    system: System, part: Resource, hourly: xr.Dataset, past: xr.Dataset | None
) -> Record:
    """Return what a resource can give in the risky steps: in all, by month and by hour.

    Each step counts by its share of the worth of a perfect MW in the resource's own region.
    `output_mw` is what it can give after maintenance, before forced outages and any limit on its
    energy or its calls. For a resource that follows the history, the steps are the hours of the
    `past`, which know nothing of maintenance.
    """
    region = part.region or system.regions[0]
    nameplate_mw = system.nameplate_mw(part)
    available = operation.output_share(system, part) * operation.in_service(system, part.name)
    output_mw = np.broadcast_to(available * nameplate_mw, system.time.shape)
    if past is not None and operation.is_drawn(system, part):
        worth = np.nan_to_num(past.region_weight.sel(region=region).values)
        drawn_mw = operation.output_by_profile(system, part) * nameplate_mw
        columns = {"time": past.time.values, "scenario": "history", "output_mw": drawn_mw}
    else:
        price = hourly.shadow_price.sel(region=region).values
        worth = np.nan_to_num(price * hourly.probability.values)  # A jump can put one below 0.
        columns = {"time": system.time, "scenario": hourly.scenario.values, "output_mw": output_mw}
    steps = pd.DataFrame(columns | {"share": worth / (worth.sum() or 1)})[worth != 0]
    return plain(
        {
            "name": part.name,
            "output_mw": steps.share @ steps.output_mw if len(steps) else None,
            "mean_output_mw": np.average(output_mw, weights=hourly.probability.values),
            "by_month": _by(steps, steps.time.dt.month),
            "by_hour": _by(steps, steps.time.dt.hour),
            "hours": steps.nlargest(HOURS_LISTED, "share").to_dict("records"),
        }
    )
