"""What only the report shows of a case: when its risk falls, and what its events are like."""

from collections.abc import Sequence

from capacc.analyses.reliability import datasets, flows, history, story, timing
from capacc.analyses.reliability.figures import intervals
from capacc.results.records import Record, plain
from capacc.samples.samples import Samples
from capacc.study import assessment, owners
from capacc.system import Resource, summary

WORST_EVENTS = 8
"""So many events show what the worst are like, in a table that takes little room."""

HALVINGS = 10
"""EUE is plotted for so many counts of samples, which span a factor of about 500."""

FEWEST_PLOTTED = 100
"""With fewer samples the interval is so wide that it would flatten the rest of the plot."""


def convergence(samples: Samples) -> list[Record]:
    """Return EUE and its interval from the first samples, at counts that double."""
    counts = sorted({round(samples.count / 2**halvings) for halvings in range(HALVINGS)})
    return [
        plain({"samples": count} | intervals(samples.head(count))["eue"]._asdict())
        for count in counts
        if count >= min(FEWEST_PLOTTED, samples.count)
    ]


def detail(samples: Samples, named: Sequence[Resource]) -> Record:
    """Return the contents of the report's plots, and of the pages of the `named` resources."""
    system = samples.system
    hourly = datasets.hourly(samples)
    past = history.by_hour(samples) if system.history else None
    found = {
        "summary": summary.summarise(system),
        "risk_map": timing.risk_map(hourly),
        "hours": timing.hours_that_matter(hourly, system),
        "events": [],
        "event_sizes": [],
        "event": story.told(samples),
        "convergence": convergence(samples),
        "owners": [owners.in_hours_that_matter(system, part, hourly, past) for part in named],
    }
    if system.lines and samples.short_samples:
        found["flows"] = flows.when_short(samples).records
    if past is not None:
        found["history_hours"] = history.hours_that_matter(past).records
    if not samples.focus:  # An event can outlast a window.
        found["events"] = datasets.worst_events(samples, WORST_EVENTS).to_dict("records")
        found["event_sizes"] = assessment.event_sizes(samples).records
    return plain(found) | {"hourly": assessment.risky_steps(hourly)}
