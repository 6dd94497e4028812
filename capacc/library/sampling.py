"""Sample a baseline, or reopen one. The keywords are the fields of `capacc.options.Sampling`."""

import os

from capacc import options as of
from capacc.analyses.planning import neighbours
from capacc.errors import expect
from capacc.library.baseline import Baseline, baseline_of
from capacc.library.computing import computes
from capacc.options import options_from
from capacc.samples import baselines
from capacc.system import System


@computes
def simulate(
    system: System,
    samples: int = 100_000,
    seed: int = 1,
    store: str | os.PathLike | None = None,
    *,
    focus: bool | None = None,
    target_rse: float | None = None,
    target_metric: of.Metric = "eue",
    max_samples: int = 10_000_000,
    headroom_mw: float | None = None,
    capped: bool = True,
    chunk_samples: int | None = None,
    every_step: bool = False,
) -> Baseline:
    """Sample a system's outages by Monte Carlo, as the baseline that answers every question.

    It runs on the current Dask client if there is one, and otherwise on this machine's cores.

    Parameters
    ----------
    system
        The system to sample, from `load` or `from_tables`.
    samples
        How many study periods to draw, or with `focus`, how many windows.
    seed
        Fixes the random streams. Results do not depend on the workers or on the size of a chunk.
    store
        A folder in which to keep the samples. Any that it has already are reused and extended.
        Without it, a temporary store lasts as long as the baseline.
    focus
        Draw single risky days, each with a weight, in place of whole periods. That reaches the
        same error far sooner, but gives no tails of a period's outcomes.
    target_rse
        Add samples until the relative standard error of `target_metric` is at most this, like 0.01.
    target_metric
        The metric that `target_rse` is about.
    max_samples
        The most samples that `target_rse`, or a later `precision`, may ask for.
    headroom_mw
        The cap on a new store's margin. Questions that move the system further are slower, but no
        less exact. By default it is the power of charging plus up to 50 MW.
    capped
        If false, the store keeps the margin of every step, at tens of kB for each sampled year.
    chunk_samples
        The samples in each task of a new store. It changes no result.
    every_step
        Answer every question from every step, to check that skipping the quiet ones changes no
        result. It is hundreds of times slower.

    Returns
    -------
    Baseline
        Its `metrics` are the system's reliability.

    Examples
    --------
    >>> import capacc
    >>> capacc.simulate(capacc.load("ieee-rts-79"), samples=2_000)
    <Baseline of 'ieee-rts-79': 2,000 samples, seed 1>
    """
    expect(system, System, "load")
    options = options_from(of.Sampling, locals())
    if not system.external_target:
        return baseline_of(baselines.simulate(system, options))
    ready, drifts = neighbours.at_standard(system, neighbours.needs_mw(system, options.seed))
    return baseline_of(baselines.simulate(ready, options).with_drifts(drifts))


def open_baseline(store: str | os.PathLike) -> Baseline:
    """Reopen a stored baseline, which holds its own system.

    A chunk that proves damaged is drawn again from its seed when it is read.

    Parameters
    ----------
    store
        The folder that was given to `simulate`, by this or any earlier release.

    Returns
    -------
    Baseline
        With all the samples that the store has.

    Examples
    --------
    >>> import capacc
    >>> first = capacc.simulate(capacc.load("ieee-rts-79"), samples=100)
    >>> capacc.open_baseline(first.store).samples
    100
    """
    return baseline_of(baselines.reopen(store))
