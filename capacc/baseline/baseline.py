"""The sampled baseline, as users see it."""

import html
import operator
import uuid
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from capacc.baseline import cautions, usage, views
from capacc.errors import InputError, choose, whole_number
from capacc.messages import ESTIMATE
from capacc.model.model import model_of
from capacc.options import Sampling
from capacc.questions import graph
from capacc.questions.estimator import Estimator
from capacc.questions.evaluator import Evaluator
from capacc.questions.perturbation import NOTHING
from capacc.risk import metrics
from capacc.risk.measures import MEAN, Risk
from capacc.risk.metrics import METRICS, Estimate
from capacc.risk.moments import Moments
from capacc.risk.noise import Weather
from capacc.risk.shortfalls import TALLIED
from capacc.sampling.samplers import Labels, Sampler
from capacc.store import chunks
from capacc.store.store import Store
from capacc.system import Resource, System, calendar, demand, summary


class Baseline:
    """Sampled years of one system. Make one with `simulate` or `open_baseline`."""

    def __init__(
        self, system: System, store: Store, samples: int, options: Sampling | None = None
    ) -> None:
        self.system, self.samples, self._store = system, samples, store
        self._options = options or Sampling()
        self._counted: np.ndarray | None = None
        self._tallied: dict[int, views.Tallies] = {}  # By samples. Resized baselines share it.

    @property
    def focus(self) -> bool:
        """Whether the samples are weighted windows, each of which counts one day."""
        return self._sampler.is_weighted

    @cached_property
    def _sampler(self) -> Sampler:
        return chunks.stored_sampler(self._store)

    @property
    def seed(self) -> int:
        return self._store.settings.seed

    @property
    def store(self) -> Path:
        return self._store.path

    @property
    def headroom_mw(self) -> float:
        """The cap on the stored margin: the fleet's charging power plus room for perturbations."""
        return self._store.settings.headroom_mw

    def head(self, samples: int) -> "Baseline":
        """The first samples, as a baseline of their own."""
        return self._resized(whole_number("samples", samples, 1, self.samples))

    def _resized(self, samples: int) -> "Baseline":
        resized = Baseline(self.system, self._store, samples, self._options)
        resized._tallied, resized._counted = self._tallied, self._counted
        return resized

    @property
    def _sampling(self) -> Sampling:
        """To sample another system as this one was, into a store of its own."""
        options = self._options
        return Sampling(
            self.samples,
            self.seed,
            focus=self.focus or options.focus,
            max_samples=options.max_samples,
            every_step=options.every_step,
        )

    def _within(self, counted: np.ndarray) -> "Baseline":
        """The same samples, in which shortfalls count only at these steps."""
        narrowed = Baseline(self.system, self._store, self.samples, self._options)
        narrowed._counted = counted
        return narrowed

    def _evaluator(self, candidates: Iterable[Resource] = ()) -> Evaluator:
        candidates = tuple(candidates)
        model = model_of(self.system, candidates)
        every_step = bool(self._options.every_step)
        return Evaluator(
            self._store, model, self.samples, candidates, every_step, counted=self._counted
        )

    def _attributes(self, evaluator: Evaluator | None = None) -> dict[str, Any]:
        """Of a result from these samples, or from an evaluator that was aimed again."""
        check = (evaluator or self._evaluator()).check
        focus = {"focus": 1} if self.focus else {}
        limit = {"missed_risk_limit": check.limit} if check else {}
        sampled = {"samples": self.samples, "seed": self.seed}
        policy = {"storage_policy": self.system.storage_policy}
        return summary.label(self.system) | focus | sampled | policy | limit

    @property
    def _tallies(self) -> views.Tallies:
        if self.samples not in self._tallied:
            season_of, evaluator = (
                calendar.season_of(self.system).astype(np.int8),
                self._evaluator(),
            )
            function = partial(views.tallies, evaluator.draws, season_of)
            self._tallied[self.samples] = evaluator.reduce("shortfall", function)
        return self._tallied[self.samples]

    @property
    def _whole(self) -> Moments:
        return self._tallies.groups[views.WHOLE]

    @property
    def _short_samples(self) -> int:
        return int(self._whole.nonzero[metrics.HOURS])

    @property
    def _effective_shortfalls(self) -> int:
        """So many short samples of equal weight would do as well as the weighted ones."""
        if not (self.focus and self._short_samples):
            return self._short_samples
        whole, days = self._whole, metrics.SUMMED.index("lold")
        return max(round((whole.count * whole.mean[days]) ** 2 / whole.raw_squares[days]), 1)

    @property
    def _equal_shortfalls(self) -> float:
        """So many samples with equal hours of shortfall would weigh as the unequal ones do."""
        whole, hours = self._whole, metrics.HOURS
        return float((whole.count * whole.mean[hours]) ** 2 / whole.raw_squares[hours])

    @property
    def _depth_mw(self) -> float:
        """The mean MW of a shortfall: the scale over which firm capacity changes the risk."""
        means = dict(zip(metrics.SUMMED, self._whole.mean.tolist(), strict=True))
        return means["eue"] / means["lolh"]

    @cached_property
    def _cautions(self) -> list[str]:
        return [
            *cautions.rare_draws(self.system, self._tallies),
            *self._evaluator().cautions,
            *cautions.uneven_weights(self._short_samples, self._effective_shortfalls),
            *cautions.concentration(self.system, self._tallies),
            *cautions.empty_start(self._evaluator(), self._short_samples),
        ]

    def _warn(self, evaluator: Evaluator | None = None) -> None:
        """Of these samples, and of an evaluator that was aimed again."""
        again = evaluator.cautions if evaluator and evaluator.checked else []
        for caution in dict.fromkeys([*self._cautions, *again]):
            ESTIMATE.warn(caution)

    def _estimates(self, group: views.Group = views.WHOLE) -> dict[str, Estimate]:
        by_scenario, (by, index) = views.energy_by_scenario_mwh(self.system, group), group
        chances = calendar.probabilities(self.system)
        energy_mwh = by_scenario[index] if by == "scenario" else chances @ by_scenario
        found = metrics.estimates(self._tallies.groups[group], float(energy_mwh))
        return found | dict.fromkeys(metrics.OF_WHOLE_PERIODS * self.focus, Estimate(*[np.nan] * 4))

    def _weather(self, group: views.Group) -> dict[str, Weather]:
        moments, chances = self._tallies.groups[group], calendar.probabilities(self.system)
        if not moments.drawn.size:
            return {}
        energy_mwh = chances * views.energy_by_scenario_mwh(self.system, group)
        found = metrics.weather(moments, (energy_mwh.sum() - energy_mwh) / (1 - chances))
        return found | dict.fromkeys(metrics.OF_WHOLE_PERIODS * self.focus, Weather(*[np.nan] * 3))

    def _tail_estimate(self, metric: str, risk: Risk) -> Estimate:
        estimator = Estimator(self._evaluator(), metric, risk)
        moments = estimator.estimate(risk.kind, [[(1.0, NOTHING)]])
        stderr = moments.noise()[0].stderr if self._short_samples else np.nan
        if risk.kind == "cvar":
            return metrics.normal(float(moments.mean[0]), stderr)
        tail = estimator.tail(risk.kind, [NOTHING])
        return Estimate(float(tail.quantile[0]), stderr, float(tail.low[0]), float(tail.high[0]))

    def _figures(self, group: views.Group = views.WHOLE, risk: Risk = MEAN) -> dict[str, dict]:
        """For each metric: its value, and all that says how far to trust it."""
        if risk == MEAN:
            estimates, weather = self._estimates(group), self._weather(group)
        else:
            estimates = {name: self._tail_estimate(name, risk) for name in metrics.ACCREDITED}
            weather = {}
            if self._evaluator().model.is_random:
                risk.warn_if_thin(self.samples)
        return {
            name: found._asdict()
            | {"rse": found.rse}
            | (weather[name]._asdict() if weather else {})
            for name, found in estimates.items()
        }

    def metrics(self, *, by: str | None = None, risk: str = "mean") -> xr.Dataset:
        """Each metric `x` for one study period, with `x_stderr`, `x_rse`, `x_low` and `x_high`.

        Low and high bound a 95% interval. What the samples cannot tell is NaN. `by` is "region",
        "scenario", "season" or "load_level". `risk` may also be like "cvar:0.95" or
        "quantile:0.99". With three or more scenarios, a mean also has `x_weather_stderr`, the error
        from having these weather years and no others, and `x_weather_low` to `x_weather_high`, its
        range as one is left out.
        """
        measure, members = Risk.parse(risk), {}
        if by is not None and measure != MEAN:
            raise InputError(f"{measure} is given for the whole system only. Leave out `by`.")
        if by is not None:
            groups = views.groups(self.system)
            members = groups[choose("breakdown", by, groups)]
            rows = [self._figures((by, index)) for index in members]
        else:
            rows = [self._figures(risk=measure)]
        self._warn()
        variables = {}
        for name, parts in rows[0].items():
            unit, meaning = METRICS[name]
            for part in parts:
                variables[name if part == "value" else f"{name}_{part}"] = (
                    by or "row",
                    [row[name][part] for row in rows],
                    {"units": "" if part == "rse" else unit, "long_name": f"{meaning} ({part})"},
                )
        dataset = xr.Dataset(variables, attrs=self._attributes() | {"risk": str(measure)})
        return dataset.assign_coords({by: list(members.values())}) if by else dataset.squeeze("row")

    @cached_property
    def _labels(self) -> Labels:
        tasks = graph.tasks(
            "labels", graph.Job(views.sample_labels, self._store), self._evaluator().chunks
        )
        *indices, weight = np.hstack(graph.gather("labels", tasks, operator.add))
        return Labels._make([*(x.astype(int) for x in indices), weight])

    def _window_coords(self) -> dict[str, tuple]:
        if not self.focus:
            return {}
        start = self.system.time[self._labels.begin]
        return {"start": ("sample", start), "weight": ("sample", self._labels.weight)}

    def outcomes(self) -> xr.Dataset:
        """Each sample's scenario, unserved energy, and hours, days and events of shortfall.

        With focus they are those of one day, and a metric is the mean of one times `weight`.
        """
        evaluator = self._evaluator()
        values = np.hstack(evaluator.reduce("shortfall", views.sample_outcomes, merge=operator.add))
        picked, level = self._labels.scenario, self._labels.level
        names = np.array([scenario.name for scenario in self.system.scenarios], object)
        variables = {
            name: ("sample", row, {"units": METRICS[name][0]})
            for name, row in zip(TALLIED, values, strict=True)
        }
        coords = {"scenario": ("sample", names[picked])} | self._window_coords()
        if (scales := demand.levels(self.system)[0]).size > 1:
            coords["load_level"] = ("sample", scales[level])
        return xr.Dataset(variables, coords, self._attributes())

    def events(self) -> xr.Dataset:
        """The distribution of events' energy, depth and length. Their means are among the metrics.

        Each row has the `share` of events whose `measure` is `at_least` so much, and their count
        `per_period`, with standard errors.
        """
        self._sampler.require_whole_periods("The distribution of events")
        counts = self._evaluator().reduce("events", usage.event_counts, merge=views.merge_groups)
        return usage.distribution(counts).assign_attrs(self._attributes())

    def calls(self) -> xr.Dataset:
        """Each demand response's expected `calls`, `hours` and `energy_mwh` in a study period."""
        names = sorted(part.name for part in self.system.demand_response)
        if not names:
            raise InputError(f"{self.system.name} has no demand response, so it has no calls.")
        moments = replace(self._evaluator(), every_call=True).reduce("calls", usage.call_moments)
        return usage.calls(names, moments).assign_attrs(self._attributes())

    def hourly(self) -> xr.Dataset:
        """For each step: the chance of shortfall, its mean MW and the shadow price.

        The price is the mean MWh of unserved energy that one more MWh would save, by region. All
        are means over the samples of the step's scenario, whose `probability` is given too.
        """
        system, function = self.system, partial(views.step_sums, self._evaluator().draws)
        sums = self._evaluator().reduce("shadow price", function, merge=views.merge_groups)
        scenario = calendar.scenario_of(system)
        drawn = np.where(sums["drawn"], sums["drawn"], np.nan)[scenario]
        return xr.Dataset(
            {
                "shortfall_probability": ("step", sums["short"] / drawn),
                "unserved_mw": ("step", sums["unserved_mw"] / drawn, {"units": "MW"}),
                "shadow_price": (("step", "region"), sums["price"] / drawn[:, None]),
            },
            {
                "time": ("step", system.time),
                "scenario": (
                    "step",
                    np.array([s.name for s in system.scenarios], object)[scenario],
                ),
                "probability": ("step", calendar.probabilities(system)[scenario]),
                "region": list(system.regions),
            },
            self._attributes() | {"step_h": system.step_h},
        )

    def worst_events(self, count: int = 10) -> pd.DataFrame:
        """The runs of shortfall with the most unserved energy, over all samples."""
        self._sampler.require_whole_periods("A list of the worst events")
        count = whole_number("count", count, 1, 10**9)
        function, merge = partial(views.worst_events, count), partial(views.keep_worst, count)
        events, system = (
            self._evaluator().reduce("worst events", function, merge=merge),
            self.system,
        )
        scenarios = calendar.scenario_of(system)[events["t"]]
        return pd.DataFrame(
            {
                "sample": events["sample"],
                "scenario": [system.scenarios[index].name for index in scenarios],
                "start": system.time[events["t"]],
                "duration_h": events["steps"] * system.step_h,
                "energy_mwh": events["energy_mwh"],
                "peak_mw": events["peak_mw"],
            }
        )

    def _dense(self, name: str, read: Callable[[Store, range], np.ndarray]) -> xr.DataArray:
        import dask.array as da

        settings, size = self._store.settings, self._store.settings.margin_samples
        sizes = tuple(min(size, self.samples - at) for at in range(0, self.samples, size))
        data = da.map_blocks(
            _BlockReader(read, self._store, sizes),
            chunks=(sizes, (settings.steps,)),
            meta=np.empty((0, 0)),
            name=f"{name}-{uuid.uuid4().hex}",
        )
        coords: dict = (
            {"time": ("hour", self.system.time)} if len(self.system.scenarios) == 1 else {}
        )
        coords = self._window_coords() or coords
        return xr.DataArray(data, coords, ("sample", "hour"), name, {"units": "MW"})

    @cached_property
    def margin(self) -> xr.DataArray:
        """Available generation minus load, before storage, over (sample, hour). Lazy.

        It is capped at `headroom_mw` unless made with `capped=False`. `hour` counts steps, and
        is NaN past the end of a shorter scenario. With focus it counts from each sample's `start`.
        """
        return self._dense("margin", chunks.read_margin)

    @cached_property
    def shortfall(self) -> xr.DataArray:
        """Unserved MW after dispatch, over (sample, hour). Lazy."""
        return self._dense("shortfall", partial(views.dense_shortfall, self._evaluator().need()))

    def __repr__(self) -> str:
        return (
            f"<Baseline of {self.system.name!r}: {self.samples:,} "
            f"{'windows' if self.focus else 'samples'}, seed {self.seed}>"
        )

    def _repr_html_(self) -> str:
        rows = [
            (name, METRICS[name][1], *estimate, METRICS[name][0])
            for name, estimate in self._estimates().items()
        ]
        table = pd.DataFrame(rows, columns=["metric", "meaning", *Estimate._fields, "unit"])
        body = table.to_html(index=False, na_rep="unknown", float_format="{:,.4g}".format)
        return f"<p><b>{html.escape(repr(self)[1:-1])}</b></p>{body}"


class _BlockReader:
    """Reads one block of a dense array."""

    def __init__(self, read: Callable, store: Store, sizes: tuple[int, ...]) -> None:
        self.read, self.store, self.sizes = read, store, sizes

    def __call__(self, block_id: tuple[int, int] = (0, 0)) -> np.ndarray:
        first = block_id[0] * self.store.settings.margin_samples
        return self.read(self.store, range(first, first + self.sizes[block_id[0]]))
