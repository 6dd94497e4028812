"""Results as plain lists and dicts: what is printed as JSON, and what reports are made from."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from capacc.analyses.accreditation import accredit, totals
from capacc.analyses.accreditation.settling import settled
from capacc.analyses.market.clearing import FIXED
from capacc.analyses.planning import tranches
from capacc.analyses.planning.calibration import installed_mw
from capacc.analyses.planning.curves import curve, curve_around
from capacc.analyses.planning.standards import calibrate
from capacc.analyses.reliability import cautions, datasets, story
from capacc.analyses.reliability.exact import convolve
from capacc.analyses.reliability.figures import figures as metric_figures
from capacc.analyses.reliability.figures import intervals
from capacc.errors import percent
from capacc.options import Accreditation, Assessment, Calibration, Convolution, Curve, Surface
from capacc.results.records import Record, plain
from capacc.samples import tallies
from capacc.samples.drift import Drift
from capacc.samples.samples import Samples
from capacc.stats.measures import MEAN, Measure
from capacc.stats.metrics import METRICS
from capacc.system import System, assumptions, calendar, demand, operation, summary

HOURS_LISTED = 12
FOCUSED = (
    "Each sample is one weighted day. The chance of a shortfall in a period, and the depth and "
    "distribution of events, need whole periods, so they are not given."
)


def checked(case: Record) -> str:
    return (
        "By a check on whole periods, the windows could have missed at most "
        f"{percent(case['missed_risk_limit'])} of the risk."
    )


def _metrics(
    baseline: Samples, group: tallies.Group = tallies.WHOLE, risk: Measure = MEAN
) -> Record:
    figures = metric_figures(baseline, group, risk)
    return {name: found | {"unit": METRICS[name][0]} for name, found in figures.items()}


def assessment(baseline: Samples, options: Assessment) -> Record:
    """With another risk measure, `metrics` holds that, and the means move to `mean_metrics`."""
    system, measure, hits = baseline.system, Measure.parse(options.risk), baseline.short_samples
    record = baseline.attributes | {"peak_mw": system.peak_mw, "shortfall_samples": hits}
    cautions.warn(baseline)
    record |= {
        "focus": baseline.focus,
        "effective_samples": baseline.effective_shortfalls,
        "period_years": calendar.years(system),
        "risk": str(measure),
        "metrics": _metrics(baseline),
    }
    if measure != MEAN:
        record |= {"mean_metrics": record["metrics"], "metrics": _metrics(baseline, risk=measure)}
    for by, members in tallies.groups(system).items():
        if len(members) > 1:
            record[f"{by}s"] = [
                {"name": name, "metrics": _metrics(baseline, (by, index))}
                for index, name in members.items()
            ]
    if any(options.events or operation.is_programme(part) for part in system.demand_response):
        record["calls"] = [{"name": r.pop("resource")} | r for r in rows(datasets.calls(baseline))]
    if options.events:
        record["event_sizes"] = event_sizes(baseline)
    of_windows = [checked(record), FOCUSED] if baseline.focus else []
    record["assumptions"] = assumptions.assumptions(system) + of_windows
    return plain(
        record | ({"hourly": hourly_rows(datasets.hourly(baseline))} if options.hourly else {})
    )


def as_given(baseline: Samples, calibration: Record) -> Record:
    """The reliability of a system before its load is calibrated, and its MW short or spare."""
    record = {k: x for k, x in calibration.items() if k.startswith(("spare_", "target", "adjust"))}
    record |= {"peak_mw": baseline.system.peak_mw, "samples": baseline.count}
    record |= {"focus": baseline.focus, "shortfall_samples": baseline.short_samples}
    doubts = cautions.uneven_weights(baseline.short_samples, baseline.effective_shortfalls)
    record["doubts"] = [*baseline.cautions, *doubts]
    return plain(record | {"metrics": _metrics(baseline)})


def rows(dataset: xr.Dataset) -> list[Record]:
    return plain(dataset.to_dataframe().reset_index().to_dict("records"))


def event_sizes(baseline: Samples) -> list[Record]:
    found = datasets.events(baseline)
    return plain(found.to_dataframe()[[*found.coords, *found.data_vars]].to_dict("records"))


def factors(dataset: xr.Dataset) -> list[Record]:
    """One record for each resource, with the settings that it came from."""
    skip = ["system", "seed", "storage_policy", "season", "load_scale", "focus", "year"]
    skip += ["samples"] * ("precision" not in dataset.attrs)
    skip += [key for key in dataset.attrs if key.startswith(totals.PREFIX)]
    settings = {key: value for key, value in dataset.attrs.items() if key not in skip}
    settings["joint"] = bool(settings["joint"])
    records = []
    for row in rows(dataset.drop_dims("season", errors="ignore")):
        lead = {
            "name": row.pop("resource"),
            "class": row.pop("class"),
            "method": settings["method"],
        }
        lead |= {
            key: row.pop(key)
            for key in (
                "region",
                "nameplate_mw",
                "factor",
                "stderr",
                *(key for key in ("weather_stderr", "weather_low", "weather_high") if key in row),
                "accredited_mw",
                "evaluations",
            )
        }
        records.append(
            lead | {key: value for key, value in row.items() if value is not None} | settings
        )
    for key in (str(key) for key in dataset.data_vars if str(key).startswith("season_")):
        for record, values in zip(records, _by(dataset[key], "season"), strict=True):
            record[key] = values
    return records


def _by(array: xr.DataArray, dim: str) -> list[Record]:
    """For each position along the array's other dimension, its values by their label in this."""
    values = array.transpose(..., dim).values
    return plain([dict(zip(array[dim].values, row, strict=True)) for row in values])


def accreditation(
    baseline: Samples, options: Accreditation, drifts: Sequence[Drift] = (), places: bool = True
) -> Record:
    """Factors under `resources`; with lines, also the worth of capacity by place."""
    baseline = baseline.with_drifts(drifts)
    tables = [table.dataset for table in accredit.run(baseline, options)]
    record: Record = dict(zip(("resources", "classes"), map(factors, tables), strict=False))
    attributes = tables[0].attrs
    if sums := {
        k.removeprefix(totals.PREFIX): v for k, v in attributes.items() if totals.PREFIX in k
    }:
        record["totals"] = plain(sums | {key: attributes[key] for key in ("method", "addition")})
    if options.seasons:
        shares = rows(tables[0][["risk_share", "risk_share_stderr"]])
        record["season_shares"] = [row | {"metric": options.metric} for row in shares]
    if places and len(baseline.system.regions) > 1 and options.by in ("unit", "class"):
        method = options.method if str(options.method).startswith("ipa") else "mri"
        marginal = replace(options, method=method, resources=[], joint=False, addition="marginal")
        marginal = replace(marginal, precision=None, seasons=None, why=False)
        baseline = baseline.side
        record["locations"] = [
            row
            for by in ("region", "interface")[: 1 + bool(baseline.system.lines)]
            for row in factors(accredit.run(baseline, settled(replace(marginal, by=by)))[0].dataset)
        ]
    return record


def merge(record: Record, more: Record) -> None:
    """Extend the record's lists, and set the rest. The totals stay those of the first run."""
    for key, found in more.items():
        if isinstance(found, list):
            known = record.get(key, [])
            may_repeat = key not in ("locations", "season_shares")
            found = known + [row for row in found if may_repeat or row not in known]
        record[key] = record.get(key, found) if key == "totals" else found


def calibration(baseline: Samples, options: Calibration) -> Record:
    return calibrated(calibrate(baseline, options).dataset)


def _spare(found: Record, adjust: str) -> Record:
    """The peak load that could be added, or the firm MW that could go. Below 0, it is short."""
    given_mw = found["peak_mw"] / found["load_scale"]
    key, mw_each = ("load_scale", given_mw) if adjust == "load" else ("firm_mw", 1.0)
    spare = {"spare_mw": found["peak_mw"] - given_mw - found["firm_mw"]}
    for error in (error for error in ("stderr", "weather_stderr") if f"{key}_{error}" in found):
        spare[f"spare_mw_{error}"] = found[f"{key}_{error}"] * mw_each
    return spare


def calibrated(found: xr.Dataset) -> Record:
    keys = ("target", "binding", "unit", "adjust", "risk", "reference")
    settings = {key: found.attrs[key] for key in keys}
    if "criterion" in found.dims:
        alone = found[[key for key in found if str(key).startswith("criterion_")]]
        settings["criteria"] = [
            {k.removeprefix("criterion_"): x for k, x in row.items()} for row in rows(alone)
        ]
        found = found.drop_dims("criterion")
    figures = {str(name): array.item() for name, array in found.items()}
    return plain({"calibration": figures | _spare(figures, settings["adjust"]) | settings})


def firm_curve(baseline: Samples, options: Curve) -> Record:
    """With regions, also the curve of each for capacity that is moved there from the rest."""
    found, regions = curve(baseline, options).dataset, baseline.system.regions
    centre_mw = found.attrs["centre_mw"]
    record = {"curve": rows(found), "centre_mw": centre_mw}
    record["centre_mw_stderr"] = plain(found.attrs.get("centre_mw_stderr", 0.0))
    record |= plain({k: x for k, x in found.attrs.items() if k == "centre_mw_weather_stderr"})
    record["requirement_mw"] = installed_mw(baseline.system) + centre_mw
    record |= {
        f"curve_{key}": found.attrs[key] for key in ("target", "moved_to") if key in found.attrs
    }
    if len(regions) > 1 and options.moved_to is None:
        record["region_curves"] = [
            {"region": region, "moved_mw": row.pop("firm_mw")} | row
            for region in regions
            for row in rows(
                curve_around(baseline, replace(options, moved_to=region), centre_mw).dataset
            )
        ]
    return record


def elcc_surface(baseline: Samples, options: Surface) -> Record:
    found = tranches.answer(baseline, options).dataset
    if not options.separately:
        return points(found)
    settings = {key: found.attrs[key] for key in ("metric", "risk", "reference")}
    each = rows(found.drop_vars([key for key in found if str(key).startswith("intercept")]))
    for row in each:
        del row["point"]
    return {"tranches": [{"name": row.pop("resource")} | row | settings for row in each]}


def points(found: xr.Dataset) -> Record:
    """Of a surface, and the plane through each."""
    columns = {
        str(key): _by(array, "resource") if array.ndim > 1 else plain(array.values)
        for key, array in found.items()
    }
    each = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    planes = [
        {key: point.pop(key) for key in columns if key.startswith("intercept_mw")}
        | {key.replace("marginal", "slope"): point[key] for key in point if "marginal" in key}
        | {"added_mw": point["added_mw"]}
        for point in each
    ]
    settings = {key: found.attrs[key] for key in ("metric", "risk", "reference")}
    return {"surface": [point | settings for point in each], "planes": planes}


def _one_market(found: xr.Dataset) -> Record:
    def along(dim: str, **names: str) -> list[Record]:
        some = found[[key for key, array in found.items() if array.dims == (dim,)]]
        table = some.drop_vars(["market", "guarantee"]).to_dataframe().reset_index()
        table = table.rename(columns=names).drop(columns="step", errors="ignore")
        lead = [*names.values(), *(key for key in ("class", "nameplate_mw") if key in table)]
        return plain(table[list(dict.fromkeys([*lead, *table]))].to_dict("records"))

    clearing = {key: array.values for key, array in found.variables.items() if not array.ndim}
    clearing |= {key: found.attrs[key] for key in ("voll", "target") if key in found.attrs}
    steps = {f"step_{key}": key for key in ("mw", "price", "cleared_mw")}
    of_zones = (str(key) for key in found.variables if str(key).startswith("zone"))
    zones = {key: key.removeprefix("zone_") for key in of_zones}
    zones = {"zone": "name"} | {k: x for k, x in zones.items() if k != "zone"} if zones else {}
    return {
        "clearing": plain({"market": None} | clearing),
        "offers": along("offer", offer="name"),
        "offer_steps": along("step", step_of="name", **steps),
        "prices": along(
            "region",
            region="region",
            region_price="price",
            region_price_stderr="stderr",
            **{key: "weather_stderr" for key in found if key == "region_price_weather_stderr"},
        ),
    } | ({"zones": along("zone", **zones)} if zones and found.market == FIXED else {})


def markets(found: xr.Dataset) -> Record:
    """The one that was asked for, and the other under `beside`."""
    first, *others = (_one_market(found.sel(market=name)) for name in found.market.values)
    return first | ({"beside": others[0]} if others else {})


def exact(system: System, options: Convolution) -> Record:
    found = convolve(system, options)
    names = ("eue", "lolh", "daily_peak_lole", "riskiest_hour_lole")
    metrics = {
        name: {"value": float(found[name]), "stderr": 0.0, "unit": found[name].attrs["units"]}
        for name in names
    }
    resources = [
        {"name": row.pop("resource"), "method": "exact", **row}
        | {"accredited_mw": row["factor"] * row["nameplate_mw"]}
        for row in (rows(found.drop_vars(names)) if "factor" in found else ())
    ]
    return {**found.attrs, "metrics": metrics, "resources": resources}


def risk_map(hourly: xr.Dataset) -> np.ndarray:
    """Expected hours of shortfall in a study period, by month and hour of the day."""
    time, hours = pd.DatetimeIndex(hourly.time.values), np.zeros((12, 24))
    expected = (hourly.shortfall_probability * hourly.probability).fillna(0) * hourly.attrs[
        "step_h"
    ]
    np.add.at(hours, (time.month - 1, time.hour), expected.values)
    return hours


def hours_that_matter(hourly: xr.Dataset, system: System) -> list[Record]:
    """The steps that carry the most of the worth of a firm MW, spread by load share."""
    price = hourly.shadow_price.values @ demand.load_shares(system)
    frame = hourly.assign(shadow_price=("step", price)).drop_vars("region").to_dataframe()
    worth = (frame.shadow_price * frame.probability).fillna(0)
    frame = frame.assign(share=worth / (worth.sum() or 1)).query("share > 0")
    return plain(frame.nlargest(HOURS_LISTED, "share").to_dict("records"))


def hourly_rows(hourly: xr.Dataset) -> list[Record]:
    """One row for each step and region with any risk or price. In all others both are zero."""
    matters = (hourly.shortfall_probability > 0) | (hourly.shadow_price.fillna(0) != 0).any(
        "region"
    )
    frame = hourly.isel(step=matters.values).to_dataframe(["step", "region"]).reset_index("region")
    lead = ["scenario", "time", "region"]
    return plain(frame[[*lead, *hourly.data_vars]].to_dict("records"))


def convergence(baseline: Samples) -> list[Record]:
    """EUE from the first samples, at sizes that double."""
    sizes = {round(baseline.count / 2**k) for k in range(10)}
    return [
        plain({"samples": size} | intervals(baseline.head(size))["eue"]._asdict())
        for size in sorted(sizes)
        if size >= min(100, baseline.count)
    ]


def detail(baseline: Samples, hourly: xr.Dataset) -> Record:
    """What only the report shows."""
    return plain(
        {
            "summary": summary.summarise(baseline.system),
            "risk_map": risk_map(hourly),
            "hours": hours_that_matter(hourly, baseline.system),
            "hourly": hourly_rows(hourly),
            "events": []
            if baseline.focus
            else datasets.worst_events(baseline, 8).to_dict("records"),
            "event_sizes": [] if baseline.focus else event_sizes(baseline),
            "event": plain(story.told(baseline)),
            "convergence": convergence(baseline),
        }
    )
