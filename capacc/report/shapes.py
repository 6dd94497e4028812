"""The shape that each kind of result has in JSON. These keys are released, and must not change."""

from collections.abc import Sequence

import xarray as xr

from capacc.analyses.accreditation import totals
from capacc.analyses.market.clearing import FIXED
from capacc.results.records import Record, plain, rows_of
from capacc.results.table import Table

_OF_THE_CASE = ("system", "seed", "storage_policy", "season", "load_scale", "focus", "year")
"""The attributes that a case states once, and the row of each factor therefore leaves out."""

_LEADING_A_FACTOR = (
    "name",
    "class",
    "method",
    "region",
    "nameplate_mw",
    "factor",
    "stderr",
    "weather_stderr",
    "weather_low",
    "weather_high",
    "accredited_mw",
    "evaluations",
)
"""These keys come first in the row of a factor, and are there even if their values are unknown."""


_OF_MARGINS = ("economic_", "planning_reserve_margin")


def _keys(dataset: xr.Dataset, prefix: str = "") -> list[str]:
    """Return the names of a dataset's figures that start with a prefix."""
    return [str(key) for key in dataset.data_vars if str(key).startswith(prefix)]


def _attributes(dataset: xr.Dataset, *keys: str) -> Record:
    """Return those of the named attributes that a dataset has."""
    return plain({key: dataset.attrs[key] for key in keys if key in dataset.attrs})


def _by_label(array: xr.DataArray, dim: str) -> list[Record]:
    """Return the values along `dim` by their labels, for each position in the other dimension."""
    labels = array[dim].values
    rows = array.transpose(..., dim).values
    return plain([dict(zip(labels, row, strict=True)) for row in rows])


# Reliability.


def metrics(rows: Sequence[Record]) -> Record:
    """Return the figures of each metric, by its name."""
    return {
        row["metric"]: {key: value for key, value in row.items() if key not in ("metric", "name")}
        for row in rows
    }


def breakdown(table: Table) -> list[Record]:
    """Return the name and the metrics of each region, scenario, season or load level."""
    rows_by_name: dict[str, list[Record]] = {}
    for row in table.records:
        rows_by_name.setdefault(row["name"], []).append(row)
    return [{"name": name, "metrics": metrics(rows)} for name, rows in rows_by_name.items()]


def exact(found: xr.Dataset) -> Record:
    """Return the settings, the metrics and the factors of a convolution."""
    names = ["eue", "lolh", *(["lold"] if "lold" in found else [])]
    names += ["daily_peak_lole", "riskiest_hour_lole"]
    figures = {
        name: {"value": float(found[name]), "stderr": 0.0, "unit": found[name].attrs["units"]}
        for name in names
    }
    resources = []
    if "factor" in found:
        for row in rows_of(found.drop_vars(names)):
            name = row.pop("resource")
            accredited_mw = row["factor"] * row["nameplate_mw"]
            resources.append(
                {"name": name, "method": "exact", **row, "accredited_mw": accredited_mw}
            )
    return {**found.attrs, "metrics": figures, "resources": resources}


# Accreditation.


def _settings_of_factors(dataset: xr.Dataset) -> Record:
    left_out = set(_OF_THE_CASE)
    if "precision" not in dataset.attrs:  # Only then can a run have other samples than its case.
        left_out.add("samples")
    keys = [key for key in dataset.attrs if key not in left_out]
    settings = _attributes(dataset, *(key for key in keys if not key.startswith(totals.PREFIX)))
    settings["joint"] = bool(settings["joint"])
    return settings


def factors(dataset: xr.Dataset) -> list[Record]:
    """Return a record for each resource, with the settings that its factor came from."""
    settings = _settings_of_factors(dataset)
    records = []
    for row in rows_of(dataset.drop_dims("season", errors="ignore")):
        row["name"] = row.pop("resource")
        row["method"] = settings["method"]
        leading = {key: row.pop(key) for key in _LEADING_A_FACTOR if key in row}
        known = {key: value for key, value in row.items() if value is not None}
        records.append(leading | known | settings)
    for key in _keys(dataset, "season_"):
        for record, by_season in zip(records, _by_label(dataset[key], "season"), strict=True):
            record[key] = by_season
    return records


def totals_of(dataset: xr.Dataset) -> Record:
    """Return the totals of some factors, or nothing if they add up to nothing."""
    sums = {
        key.removeprefix(totals.PREFIX): value
        for key, value in dataset.attrs.items()
        if key.startswith(totals.PREFIX)
    }
    return plain(sums) | _attributes(dataset, "method", "addition") if sums else {}


def season_shares(dataset: xr.Dataset) -> list[Record]:
    rows = rows_of(dataset[[*_keys(dataset, "risk_share"), *_keys(dataset, "factor_weight")]])
    return [row | _attributes(dataset, "metric") for row in rows]


# Planning.


def criteria(calibration: xr.Dataset) -> Record:
    """Return what each criterion would call for alone, if the standard has several."""
    if "criterion" not in calibration.dims:
        return {}
    keys = _keys(calibration, "criterion_")
    alone = calibration[keys].rename({key: key.removeprefix("criterion_") for key in keys})
    return {"criteria": rows_of(alone)}


def calibration(found: xr.Dataset, spare: xr.Dataset) -> Record:
    single = found.drop_dims("criterion", errors="ignore")
    figures = plain({key: array.item() for key, array in single.items()} | spare.attrs)
    settings = _attributes(found, "target", "binding", "unit", "adjust", "risk", "reference")
    return figures | settings | criteria(found)


def curve(found: xr.Dataset, centre: xr.Dataset) -> Record:
    """Return the points of a curve, and what its centre is."""
    record: Record = {"curve": rows_of(found), "centre_mw": None, "centre_mw_stderr": 0.0}
    record |= _attributes(found, "centre_mw", "centre_mw_stderr", "centre_mw_weather_stderr")
    record |= _attributes(centre, "requirement_mw")
    margins = {key: found.attrs[key] for key in found.attrs if key.startswith(_OF_MARGINS)}
    for key, value in plain(margins).items():  # The case has the margin of the system as it is.
        record[f"centre_{key}" if key.startswith("planning") else key] = value
    for key, value in _attributes(found, "target", "moved_to").items():
        record[f"curve_{key}"] = value
    return record


def region_curve(found: xr.Dataset) -> list[Record]:
    """Return the points of the curve for MW that are moved to one region."""
    rows = rows_of(found.rename(firm_mw="moved_mw"))
    return [{"region": found.attrs["moved_to"]} | row for row in rows]


def _plane(point: Record) -> Record:
    """Return the plane through a point of a surface, whose slopes are the marginal factors."""
    plane = {key: value for key, value in point.items() if key.startswith("intercept_mw")}
    for key, value in point.items():
        if key.startswith("marginal"):
            plane[key.replace("marginal", "slope")] = value
    return plane | {"added_mw": point["added_mw"]}


def surface(found: xr.Dataset) -> Record:
    """Return the points of a surface, and the plane through each."""
    columns = {
        str(key): _by_label(array, "resource") if array.ndim > 1 else plain(array.values)
        for key, array in found.items()
    }
    rows = zip(*columns.values(), strict=True)
    points = [dict(zip(columns, row, strict=True)) for row in rows]
    planes = [_plane(point) for point in points]
    settings = _attributes(found, "metric", "risk", "reference")
    for point in points:
        for key in _keys(found, "intercept_mw"):
            del point[key]
    return {"surface": [point | settings for point in points], "planes": planes}


def tranches(found: xr.Dataset) -> list[Record]:
    """Return a record for each amount of each thing that was added by itself."""
    settings = _attributes(found, "metric", "risk", "reference")
    records = []
    for row in rows_of(found.drop_vars(_keys(found, "intercept_mw"))):
        del row["point"]
        name = row.pop("resource")
        records.append({"name": name} | row | settings)
    return records


# Markets.


def _along(market: xr.Dataset, dim: str, renamed: dict[str, str]) -> list[Record]:
    """Return the figures along one dimension of a market. Those that are `renamed` come first."""
    keys = [key for key, array in market.items() if array.dims == (dim,)]
    frame = market[keys].drop_vars(["market", "guarantee"]).to_dataframe().reset_index()
    frame = frame.rename(columns=renamed).drop(columns="step", errors="ignore")
    leading = [key for key in (*renamed.values(), "class", "nameplate_mw") if key in frame]
    in_order = list(dict.fromkeys([*leading, *frame]))
    return plain(frame[in_order].to_dict("records"))


def _one_market(market: xr.Dataset) -> Record:
    single = {key: array.values for key, array in market.variables.items() if not array.ndim}
    block_names = {
        "step_of": "name",
        "step_mw": "mw",
        "step_price": "price",
        "step_cleared_mw": "cleared_mw",
    }
    price_names = {
        "region": "region",
        "region_price": "price",
        "region_price_stderr": "stderr",
        "region_price_weather_stderr": "weather_stderr",
    }
    record = {
        "clearing": plain({"market": None} | single) | _attributes(market, "voll", "target"),
        "offers": _along(market, "offer", {"offer": "name"}),
        "offer_steps": _along(market, "step", block_names),
        "prices": _along(market, "region", price_names),
    }
    if "zone" in market.dims and market.market == FIXED:
        keys = [str(key) for key in market.variables if str(key).startswith("zone_")]
        zone_names = {"zone": "name"} | {key: key.removeprefix("zone_") for key in keys}
        record["zones"] = _along(market, "zone", zone_names)
    return record


def markets(found: xr.Dataset) -> Record:
    """Return the market that was asked for, with any other under `beside`."""
    first, *others = (_one_market(found.sel(market=name)) for name in found.market.values)
    return first | {"beside": others[0]} if others else first
