"""Read a system, write one, and work out its exact figures."""

import os
from typing import Any, Literal

import xarray as xr

from capacc.errors import expect
from capacc.io import sources
from capacc.options import Convolution, DateOrder, Decimal, Reading, Stamps, options_from
from capacc.system import System


def load(
    source: Any,
    *,
    timezone: str | None = None,
    stamp_zone: str | None = None,
    date_order: DateOrder | None = None,
    decimal: Decimal | None = None,
    stamps: Stamps | None = None,
    encoding: str | None = None,
    first_date: str | None = None,
    dates: str | None = None,
    year_start: int | str | None = None,
    year_days: Literal[365] | None = None,
    ignore_year: bool = False,
    fill_gaps_h: float | None = None,
    step_h: float | None = None,
    sum_load: bool = False,
    study_date: int | str | None = None,
    summer_months: str | None = None,
    keep_totals: bool = False,
    classes: Any = None,
    bus_regions: Any = None,
) -> System:
    """Read a power system from files as they are, or build one of the built-in systems.

    The keywords settle what tables can leave in doubt. Whatever is given and not used is named in
    a warning.

    Parameters
    ----------
    source
        "rts-gmlc", "ieee-rts-79", "new-england", "full-study" or "storm-study", a PyPSA network,
        or a path: a
        folder of tables or with a system.toml, an RTS-GMLC or PyPSA folder, a workbook, or a
        .toml, .pras or .nc file.
    timezone
        The zone of the system's own clock, like "America/New_York".
    stamp_zone
        The zone of the times in the files, if it is another, like "UTC".
    date_order
        Whether the day or the month comes first in dates like 01/02/2030.
    decimal
        The decimal mark, for numbers like 1,234.
    stamps
        Where in its step each time lies.
    encoding
        The code page of CSV files that are not Unicode, like "cp1250".
    first_date
        The first day of a series that only counts its hours.
    dates
        The days to keep, like "2016-01-01..2019-12-31".
    year_start
        Split a long series into weather years that start in this month, like 7.
    year_days
        365, if the leap years of a series lack a day.
    ignore_year
        Match profiles to the load by the day of the year, whatever their year.
    fill_gaps_h
        Interpolate gaps in a series of up to this many hours. By default a gap is an error.
    step_h
        Average the series to steps of this many hours.
    sum_load
        Add up the zones or columns of the load as one region.
    study_date
        Keep only the parts that are in service on this date.
    summer_months
        The months in which summer ratings hold. By default "5-10".
    keep_totals
        Take no row or column for a total of the others.
    classes
        A table of defaults for each class, such as outage rates: a path or a data frame.
    bus_regions
        For PyPSA, what makes a region: "bus", "none", or a column of the buses.

    Returns
    -------
    System
        Validated and frozen. Its `notes` say what was assumed in reading it.

    Examples
    --------
    >>> import capacc
    >>> capacc.load("ieee-rts-79").peak_mw
    2850.0
    """
    return sources.load(source, options_from(Reading, locals()))


def from_tables(
    *, units: Any, load: Any, name: str = "system", timezone: str | None = None, **tables: Any
) -> System:
    """Make a system from pandas or xarray objects that have the columns of the CSV tables.

    Parameters
    ----------
    units
        One row for each generator, with at least `name`, `class` and `capacity_mw`.
    load
        MW by time, with a column for each region. Times and scenarios may be in its index.
    name
        The name that results carry.
    timezone
        The zone of the system's own clock, like "America/New_York".
    **tables
        Further tables by their names: profiles, storage, series, scenarios, lines and so on. The
        keywords of `load` apply too.

    Returns
    -------
    System
        Validated and frozen.

    Examples
    --------
    >>> import capacc, pandas as pd
    >>> load = pd.Series([80.0, 95.0], pd.date_range("2030-07-01", periods=2, freq="h"))
    >>> units = pd.DataFrame({"name": ["G1"], "class": ["Gas"], "capacity_mw": [100]})
    >>> capacc.from_tables(units=units, load=load).peak_mw
    95.0
    """
    options = {key: tables.pop(key) for key in vars(Reading()) if key in tables}
    objects = {"units": units, "load": load, **tables}
    return sources.from_objects(objects, name, Reading(timezone=timezone, **options))


def save(system: System, destination: str | os.PathLike) -> None:
    """Write a system to files that `load` reads back. Nothing is ever overwritten.

    Parameters
    ----------
    system
        The system to write.
    destination
        A new .xlsx or .pras file, or else a new or empty folder for CSV tables.

    Examples
    --------
    >>> import capacc, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     capacc.save(capacc.load("ieee-rts-79"), folder)
    ...     len(capacc.load(folder).units)
    32
    """
    expect(system, System, "load")
    sources.save(system, destination)


def convolve(system: System, *, resolution_mw: float | None = None) -> xr.Dataset:
    """Work out exact reliability and factors by convolving outages, with no sampling.

    It is for a system of one region, with no storage, no demand response and no days that are drawn
    from a history. Where nothing is random, it takes any system, and runs each scenario once.

    Parameters
    ----------
    system
        The system to assess.
    resolution_mw
        Round outages to this many MW, for units whose sizes have no common step.

    Returns
    -------
    xarray.Dataset
        `eue` and `lolh` for one study period, the daily figures `daily_peak_lole` and
        `riskiest_hour_lole`, and over `resource` each unit's marginal `factor` and `nameplate_mw`.

    Examples
    --------
    >>> import capacc
    >>> round(capacc.convolve(capacc.load("ieee-rts-79")).lolh.item(), 5)
    9.39418
    """
    from capacc.analyses.reliability import exact

    expect(system, System, "load")
    return exact.convolve(system, Convolution(resolution_mw=resolution_mw))
