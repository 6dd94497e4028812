"""How each interface is used in the steps that have a shortfall."""

from collections.abc import Iterator

import numpy as np

from capacc.analyses.reliability.trace import interface_names
from capacc.engine.evaluate import operate
from capacc.engine.kernels.layout import Episodes
from capacc.engine.kernels.tolerances import DUST_MW
from capacc.engine.model.model import Model
from capacc.errors import InputError
from capacc.results.table import Table
from capacc.samples.samples import Samples
from capacc.stats.estimate import least_stderr

FIGURES = ("flow_mw", "utilisation", "full_share")


def _sums(model: Model, episodes: Episodes) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each sample's count of short steps, and its sums over those of each link's FIGURES."""
    run = operate(model, episodes, of_resources=False)
    rows = np.flatnonzero(run.shed_mw.any(axis=1) & episodes.counted)
    links = run.links[rows]
    flow_mw = links[:, :, 0]
    limit_mw = np.where(flow_mw > 0, links[:, :, 1], links[:, :, 2])
    utilisation = np.abs(flow_mw) / np.where(limit_mw > 0, limit_mw, np.inf)
    is_full = (utilisation > 0) & (np.abs(flow_mw) > limit_mw - DUST_MW)
    by_row = np.column_stack([np.ones(rows.size), flow_mw, utilisation, is_full])
    sums = np.zeros((episodes.sample.size, by_row.shape[1]))
    np.add.at(sums, episodes.first.searchsorted(rows, "right") - 1, by_row)
    yield np.arange(len(sums)), sums * episodes.weight[:, None]


def when_short(samples: Samples) -> Table:
    """Return each interface's mean flow and use. `Baseline.flows` describes them."""
    names = interface_names(samples.model)
    if not names:
        raise InputError(f"{samples.system.name} has no lines, so it has no flows.")
    some = samples.side
    sums = some.mean("flows", _sums, 1 + len(FIGURES) * len(names))
    means = (sums[1:] / sums[0]).reshape(len(FIGURES), len(names))
    # A line that is always full shows no spread, though one more shortfall could differ.
    least = least_stderr(some.model.is_random, some.effective_shortfalls)
    columns = {"flow_mw": means[0]}
    for key, share in zip(FIGURES[1:], (means[1], means[2]), strict=True):
        columns[key] = share.with_least_error(np.where(share.plain_stderr > 1e-12, 0.0, least))
    table = Table("flows").with_labels("interface", {"interface": np.array(names, object)})
    return Table(table.name, table.with_columns("interface", columns).dataset)
