"""The sampled baseline, as users see it."""

import html
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Literal

import pandas as pd
import xarray as xr

from capacc.analyses.reliability import datasets, figures, flows, history, trace
from capacc.errors import expect, whole_number
from capacc.library.computing import computes
from capacc.messages import collected
from capacc.options import Sampling
from capacc.samples import arrays
from capacc.samples.samples import Samples
from capacc.samples.store.store import Store
from capacc.stats.metrics import METRICS, Interval
from capacc.system import System


class Baseline:
    """The sampled outages of one system. Make one with `simulate` or `open_baseline`.

    Attributes
    ----------
    system : System
        The system that was sampled.
    samples : int
        How many study periods there are, or with focus, how many windows.
    seed : int
        The seed of the random streams.
    focus : bool
        Whether the samples are weighted windows, each of which counts one day.
    store : pathlib.Path
        The folder of its Zarr store.
    headroom_mw : float
        The cap on the stored margin: the fleet's charging power, plus room for perturbations.
    """

    def __init__(
        self, system: System, store: Store, samples: int, options: Sampling | None = None
    ) -> None:
        self.system = system
        self.samples = samples
        self._samples = Samples(system, store, samples, options or Sampling())

    @property
    def focus(self) -> bool:
        return self._samples.focus

    @property
    def seed(self) -> int:
        return self._samples.store.settings.seed

    @property
    def store(self) -> Path:
        return self._samples.store.path

    @property
    def headroom_mw(self) -> float:
        return self._samples.store.settings.headroom_mw

    def head(self, samples: int) -> "Baseline":
        """Take the first samples as a baseline of their own.

        Parameters
        ----------
        samples
            How many to take.

        Returns
        -------
        Baseline
            It shares the store.

        Examples
        --------
        >>> import capacc
        >>> capacc.simulate(capacc.load("ieee-rts-79"), 200).head(50).samples
        50
        """
        count = whole_number("samples", samples, 1, self.samples)
        return baseline_of(self._samples.head(count))

    @computes
    def metrics(
        self,
        *,
        by: Literal["region", "scenario", "season", "load_level"] | None = None,
        risk: str = "mean",
    ) -> xr.Dataset:
        """Estimate the system's reliability over one study period.

        Parameters
        ----------
        by
            Give the metrics of each member of this breakdown.
        risk
            "mean", or a tail of the study periods, like "cvar:0.95" or "quantile:0.99". A tail
            is given for the whole system or by region.

        Returns
        -------
        xarray.Dataset
            Each metric `x`, such as `eue`, `lolh` and `lold`, with `x_stderr`, `x_rse`, and the 95%
            interval `x_low` to `x_high`. What the samples cannot tell is NaN. With three or more
            weather years a mean also has `x_weather_stderr`, and its range `x_weather_low` to
            `x_weather_high` as one year is left out.

        Examples
        --------
        >>> import capacc
        >>> found = capacc.simulate(capacc.load("ieee-rts-79"), 2_000).metrics()
        >>> bool(abs(found.lolh - 9.394) < 4 * found.lolh_stderr)
        True
        """
        return with_warnings(lambda: datasets.metrics(self._samples, by, risk))

    @computes
    def outcomes(self, *, by: Literal["region"] | None = None) -> xr.Dataset:
        """Give what happened in each sample.

        Parameters
        ----------
        by
            With "region", give each home region's own outcomes.

        Returns
        -------
        xarray.Dataset
            Over `sample`: `eue`, `lolh`, `lold` and `lolf`, with the `scenario`. With focus they
            are those of one day, and a metric is the mean of one of them times `weight`.

        Examples
        --------
        >>> import capacc
        >>> capacc.simulate(capacc.load("ieee-rts-79"), 200).outcomes().eue.size
        200
        """
        return datasets.outcomes(self._samples, by)

    @computes
    def trace(self, sample: int) -> xr.Dataset:
        """Give one sample step by step. A window is traced from the start of its study period.

        In each step and region, output plus imports plus shortfall, less surplus, is the load.

        Parameters
        ----------
        sample
            Its number, from 0, as `outcomes` and `worst_events` give it.

        Returns
        -------
        xarray.Dataset
            All over `time`. By `resource`: `available_mw`, `output_mw` and, for storage,
            `stored_mwh` at the end of the step. A unit's output is all that it has available. That
            of storage is below 0 while it charges, and that of demand response while its load comes
            back. By `region`: `load_mw` with its reserve, `imports_mw`, `shortfall_mw` and
            `surplus_mw`. A neighbour has no shortfall, but a surplus below 0. By `interface`:
            `flow_mw`, `forward_limit_mw` and `reverse_limit_mw`. The attribute `unserved_mwh` sums
            the shortfalls of the steps that are `counted`.

        Examples
        --------
        >>> import capacc
        >>> baseline = capacc.simulate(capacc.load("ieee-rts-79"), 200)
        >>> worst = int(baseline.worst_events(1)["sample"][0])
        >>> unserved_mwh = baseline.trace(worst).shortfall_mw.sum()
        >>> bool(abs(unserved_mwh - baseline.outcomes().eue[worst]) < 1e-6)
        True
        """
        return trace.of(self._samples, sample)

    @computes
    def flows(self) -> xr.Dataset:
        """Give the use of each interface, as a mean over the steps that have a shortfall.

        Returns
        -------
        xarray.Dataset
            Over `interface`: `flow_mw` from its first region to its second, its `utilisation` as a
            share of its limit, and the `full_share` of those steps in which it is at that limit.
            Each has a `_stderr`. Where power could take several paths, it takes the shortest.

        Examples
        --------
        >>> import capacc, pandas as pd
        >>> system = capacc.from_tables(
        ...     units=[{"name": "G", "class": "Gas", "capacity_mw": 100, "region": "A"}],
        ...     lines=[{"from": "A", "to": "B", "capacity_mw": 20}],
        ...     load=pd.DataFrame({"A": 50, "B": 30}, pd.date_range("2030", periods=2)),
        ... )
        >>> capacc.simulate(system, 10).flows().flow_mw.values
        array([20.])
        """
        return flows.when_short(self._samples).dataset.assign_attrs(self._samples.attributes)

    @computes
    def events(self) -> xr.Dataset:
        """Give the distribution of events' energy, depth and length. It needs whole periods.

        Returns
        -------
        xarray.Dataset
            For each `row`, the `share` of events whose `measure` is `at_least` so much, and their
            count `per_period`, each with its `_stderr`.

        Examples
        --------
        >>> import capacc
        >>> found = capacc.simulate(capacc.load("ieee-rts-79"), 200).events()
        >>> sorted(set(found.measure.values.tolist()))
        ['depth_mw', 'duration_h', 'energy_mwh']
        """
        return datasets.events(self._samples)

    @computes
    def calls(self) -> xr.Dataset:
        """Give how much each demand response is expected to be used in a study period.

        Returns
        -------
        xarray.Dataset
            Over `resource`: `calls`, `hours` and `energy_mwh`, each with its `_stderr`.

        Examples
        --------
        >>> import capacc
        >>> programme = capacc.DemandResponse(name="P", class_="DR", power_mw=50)
        >>> system = capacc.load("ieee-rts-79").add(programme)
        >>> bool(capacc.simulate(system, 200).calls().hours > 0)
        True
        """
        return datasets.calls(self._samples)

    @computes
    def hourly(self) -> xr.Dataset:
        """Give the risk of each step, and what one more MWh in it is worth.

        Returns
        -------
        xarray.Dataset
            Over `step`: `shortfall_probability`, the mean `unserved_mw` and, by `region`, the
            same as `region_shortfall_probability` and `region_unserved_mw`, and the
            `shadow_price`: the mean MWh of shortfall that one more MWh would save. All are means
            over the samples of the step's `scenario`, whose `probability` is given too.

        Examples
        --------
        >>> import capacc
        >>> capacc.simulate(capacc.load("ieee-rts-79"), 200).hourly().shadow_price.shape
        (8736, 1)
        """
        return datasets.hourly(self._samples)

    @computes
    def history(self) -> xr.Dataset:
        """Give the historical days and hours that hold the risk. It needs a table `history`.

        Returns
        -------
        xarray.Dataset
            Over `date`: its `bin`, and its `risk_share` of the unserved energy, with a `_stderr`.
            Over `time`: the `weight` of each historical hour in what a perfect MW is worth, and by
            `region` the `region_weight`. The sum of a unit's availability times those weights is
            its marginal factor.

        Examples
        --------
        >>> import capacc, pandas as pd
        >>> past, ahead = (pd.date_range(year, periods=2) for year in ("2020", "2030"))
        >>> system = capacc.from_tables(
        ...     units=[{"name": "G", "class": "Gas", "capacity_mw": 100, "profile": "gas"}],
        ...     load=pd.Series(80.0, ahead),
        ...     history=pd.DataFrame({"gas": [0.9, 0.5]}, past),
        ...     history_days=pd.DataFrame({"date": past, "bin": "cold"}),
        ...     day_bins=pd.DataFrame({"date": ahead, "bin": "cold"}),
        ... )
        >>> capacc.simulate(system, 100).history().risk_share.values
        array([0., 1.])
        """
        by_day = history.by_day(self._samples).dataset
        return by_day.merge(history.by_hour(self._samples)).assign_attrs(self._samples.attributes)

    @computes
    def worst_events(self, count: int = 10) -> pd.DataFrame:
        """List the runs of shortfall with the most unserved energy. It needs whole periods.

        Parameters
        ----------
        count
            How many to list.

        Returns
        -------
        pandas.DataFrame
            Each one's `sample`, `scenario`, `start`, `duration_h`, `energy_mwh` and `peak_mw`.

        Examples
        --------
        >>> import capacc
        >>> len(capacc.simulate(capacc.load("ieee-rts-79"), 200).worst_events(3))
        3
        """
        return datasets.worst_events(self._samples, count)

    @cached_property
    def margin(self) -> xr.DataArray:
        """Available generation minus load, before storage, as a Dask array over (sample, hour).

        It is capped at `headroom_mw` unless made with `capped=False`. `hour` counts steps, and
        is NaN past the end of a shorter scenario. With focus it counts from each sample's `start`.
        """
        return arrays.margin(self._samples)

    @cached_property
    def shortfall(self) -> xr.DataArray:
        """Unserved MW after dispatch, as a Dask array over (sample, hour)."""
        return arrays.shortfall(self._samples)

    def __repr__(self) -> str:
        kind = "windows" if self.focus else "samples"
        return f"<Baseline of {self.system.name!r}: {self.samples:,} {kind}, seed {self.seed}>"

    @computes
    def _repr_html_(self) -> str:
        rows = [
            (name, METRICS[name][1], *estimate, METRICS[name][0])
            for name, estimate in figures.intervals(self._samples).items()
        ]
        table = pd.DataFrame(rows, columns=["metric", "meaning", *Interval._fields, "unit"])
        body = table.to_html(index=False, na_rep="unknown", float_format="{:,.4g}".format)
        return f"<p><b>{html.escape(repr(self)[1:-1])}</b></p>{body}"


def baseline_of(samples: Samples) -> Baseline:
    return Baseline(samples.system, samples.store, samples.count, samples.options)


def samples_of(baseline: Baseline) -> Samples:
    """Return the samples behind a baseline, or raise an error if it is something else."""
    expect(baseline, Baseline, "simulate")
    return baseline._samples  # noqa: SLF001


def with_warnings(work: Callable[[], xr.Dataset]) -> xr.Dataset:
    """Return the dataset that some work gives, with any messages as its attribute `warnings`."""
    with collected(pass_on=True) as messages:
        found = work()
    return found.assign_attrs(warnings="\n".join(messages)) if messages else found
