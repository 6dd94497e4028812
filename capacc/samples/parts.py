"""One pass over few chunks on many threads, split also by the perturbations that it asks about.

Each chunk gets a task for each of several *parts* of the perturbations. The sums are the same to
the last bit, however many parts there are.
"""

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from capacc.cluster import graph
from capacc.engine.kernels.layout import Episodes
from capacc.engine.model.model import Model
from capacc.samples import tasks
from capacc.samples.episodes import Held
from capacc.samples.tasks import Source
from capacc.stats.sums import Sums

Summing = Callable[[Model, range, Episodes], Sums]


def _answer_one(
    source: Source, functions: Sequence[Summing], part_and_chunk: tuple[int, range | list[Held]]
) -> dict[int, Sums]:
    """Run one of several functions on a chunk, and return its answer under its index."""
    part, chunk = part_and_chunk
    return {part: tasks.answer(source, functions[part], operator.add, chunk)}


def _merged(left: dict[int, Sums], right: dict[int, Sums]) -> dict[int, Sums]:
    return left | {
        part: left[part] + sums if part in left else sums for part, sums in right.items()
    }


def summed(
    label: str,
    source: Source,
    summing: Callable[[int, int], Summing],
    perturbations: int,
    samples: int,
    chunks: list[Any],
) -> Sums:
    """Return the sums of so many perturbations over these chunks, of so many samples in all.

    `summing` gives the function that sums the perturbations from one index to another.
    """
    whole_chunks = max(samples / source.store.settings.chunk_samples, 1)
    wanted = math.ceil(graph.threads() / whole_chunks)
    # More results than MOST_RESULTS would be merged in another order.
    parts = max(min(wanted, graph.MOST_RESULTS // len(chunks), perturbations), 1)
    edges = np.linspace(0, perturbations, parts + 1).round().astype(int).tolist()
    functions = [summing(first, end) for first, end in itertools.pairwise(edges)]
    job = source.job(_answer_one, functions)
    items = [graph.Pair(*each) for each in itertools.product(range(parts), chunks)]
    found = graph.gather(label, graph.tasks(label, job, items), _merged)
    return Sums.side_by_side([found[part] for part in range(parts)])
