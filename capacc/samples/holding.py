"""Episodes that stay in the workers' memory, for a question of many rounds."""

import operator
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from capacc.cluster import graph
from capacc.engine.model.need import Need
from capacc.samples import tasks

BYTES_PER_THREAD = 96 << 20
"""This is about what one running task takes, so holding at most doubles a worker's memory."""

MEASURED_SAMPLES = 256
"""The episodes of this many samples tell the size of all."""


class Holding(NamedTuple):
    """The episodes of some chunks, by their ranges of samples, and the need that they cover."""

    need: Need
    chunks: Mapping[range, Any]
    job: graph.Job  # That of their tasks, which may not have run yet.

    @staticmethod
    def of(source: tasks.Source, chunks: Sequence[range], room: float) -> "Holding | None":
        """Load these chunks, unless they would take more than `room` times the usual memory."""
        job = source.job(tasks.load)

        def loaded(some: Sequence[range]) -> list[Any]:
            return graph.kept(graph.tasks("episodes", job, some))

        measured = max(MEASURED_SAMPLES // len(chunks[0]), graph.threads())
        first = loaded(chunks[:measured])
        sizes = graph.tasks("size", graph.Job(tasks.held_bytes), first)
        expected_bytes = graph.gather("episodes", sizes, operator.add) * len(chunks) / len(first)
        if expected_bytes > room * BYTES_PER_THREAD * graph.threads():
            return None
        everything = first + loaded(chunks[measured:])
        return Holding(source.need, dict(zip(chunks, everything, strict=True)), job)
