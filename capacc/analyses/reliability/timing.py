"""When the risk falls, from the dataset of each step's risk that `datasets.hourly` gives."""

import numpy as np
import pandas as pd
import xarray as xr

from capacc.results.records import Record, plain
from capacc.system import System, demand
from capacc.system.description import at_home

HOURS_LISTED = 12
"""So many steps show which days matter most, in a table that takes little room."""


def risk_map(hourly: xr.Dataset) -> np.ndarray:
    """Return the expected hours of shortfall in a study period, by month and hour of the day."""
    time = pd.DatetimeIndex(hourly.time.values)
    chance = (hourly.shortfall_probability * hourly.probability).fillna(0).values
    hours = np.zeros((12, 24))
    np.add.at(hours, (time.month - 1, time.hour), chance * hourly.attrs["step_h"])
    return hours


def hours_that_matter(hourly: xr.Dataset, system: System) -> list[Record]:
    """Return the steps that carry the most of the worth of a firm MW, spread by load share."""
    price = hourly.shadow_price.values @ at_home(system, demand.load_shares(system))
    frame = hourly.drop_dims("region").assign(shadow_price=("step", price)).to_dataframe()
    worth = (frame.shadow_price * frame.probability).fillna(0)
    frame = frame.assign(share=worth / (worth.sum() or 1)).query("share > 0")
    return plain(frame.nlargest(HOURS_LISTED, "share").to_dict("records"))
