"""Where a command computes, and what it says on standard error meanwhile."""

import contextlib
import logging
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import typer

from capacc.errors import CapaccError, InputError, Stopped, duration
from capacc.options import Computing

log = logging.getLogger("capacc")

QUIET_S = 1.0
"""A stage that is shorter than this is not worth a line, and gives no pace to go by."""

FIRST_LINE_S = 5.0
"""A log gets its first line on a stage after this long, so that the run is seen to be alive."""

LINE_EVERY_S = 15.0
"""It then gets a line this often, which keeps the log of a long run short."""


class _Stderr(logging.Handler):
    """Prints each record on whatever is standard error at that moment."""

    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage(), file=sys.stderr, flush=True)


def narrate() -> None:
    """Send capacc's log of what it is doing to standard error."""
    if not log.handlers:
        log.addHandler(_Stderr())
        log.setLevel(logging.INFO)
        log.propagate = False


def _time_left(elapsed_s: float, done: int, total: int) -> str:
    """Word the time that the whole command has left, at this stage's mean pace so far.

    >>> [_time_left(10, done, 1000) for done in (0, 1, 100, 900, 1000)]
    ['', 'about 2 h 46 min left', 'about 90 s left', 'about 2 s left', '']
    """
    if not 0 < done < total or elapsed_s < QUIET_S:
        return ""
    from capacc.cluster.graph import time_left_s

    return f"about {duration(time_left_s(elapsed_s * (total - done) / done))} left"


class _Watcher:
    """Follows the stages of a run: with a bar on a terminal, or else with lines in the log."""

    def __init__(self, bar: Any, check: Callable[[], None] | None) -> None:
        self._bar = bar
        self._task = bar.add_task("", visible=False, left="")
        self._check = check
        self._stage = ""
        self._started = 0.0
        self._next_line_due = 0.0
        self._has_logged = False

    def __call__(self, label: str, done: int, total: int) -> None:
        if self._check:
            self._check()
        now = time.monotonic()
        if label != self._stage:
            self._stage = label
            self._started = now
            self._next_line_due = now + FIRST_LINE_S
        elapsed_s = now - self._started
        left = _time_left(elapsed_s, done, total)
        self._bar.update(
            self._task,
            description=label,
            completed=done,
            total=total,
            visible=done < total,
            left=left,
        )
        ends_notably = done == total and (elapsed_s > QUIET_S or not self._has_logged)
        if not self._bar.console.is_terminal and (ends_notably or now > self._next_line_due):
            line = f"{label}: {100 * done // total}% after {elapsed_s:.1f} s"
            log.info("%s", f"{line}, {left}" if left else line)
            self._next_line_due = now + LINE_EVERY_S
            self._has_logged = True
        if done == total:
            self._stage = ""


@contextlib.contextmanager
def _progress(check: Callable[[], None] | None) -> Iterator[_Watcher]:
    """Show the progress of the work in this block. `check` raises if the cluster has failed."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn

    from capacc.cluster.graph import watching

    console = Console(stderr=True)
    bar = Progress(
        "{task.description}",
        BarColumn(),
        TaskProgressColumn(),
        "{task.fields[left]}",
        console=console,
        transient=True,
        redirect_stdout=False,
        disable=not console.is_terminal,
    )
    watcher = _Watcher(bar, check)
    with bar, watching(watcher):
        yield watcher


def check_choice(options: Computing) -> None:
    """Stop before any work if the options conflict, or after printing a dry run."""
    choices = (options.workers, options.cluster, options.scheduler)
    if sum(choice is not None for choice in choices) > 1:
        raise InputError("Give only one of --workers, --cluster and --scheduler.")
    if options.dry_run and options.cluster is None:
        raise InputError("--dry-run prints a SLURM job script, so it needs --cluster PROFILE.")
    if options.cluster is not None:
        from capacc.cluster import slurm

        profile = slurm.read_profile(options.cluster)
        if options.dry_run:
            print(slurm.job_script(profile))
            raise typer.Exit


@contextlib.contextmanager
def computing(options: Computing, kernels: Sequence[str]) -> Iterator[None]:
    """Compute on the chosen cores or cluster within this block, and show the progress.

    `kernels` are the stages of first_run.py that the work will need.
    """
    from dask.system import CPU_COUNT
    from distributed import KilledWorker
    from distributed.client import FutureCancelledError

    from capacc.cli import first_run
    from capacc.cluster import clients

    missing = first_run.still_to_compile(kernels)
    if missing:
        log.info("Compiling the kernels that this system needs. Later runs will reuse them.")
        processes = max(options.workers or CPU_COUNT, 1)
        with _progress(None) as watcher:
            first_run.compile_side_by_side(missing, processes, partial(watcher, "compile"))
    with contextlib.ExitStack() as stack:
        check: Callable[[], None] | None = None
        if options.cluster is not None:
            from capacc.cluster import slurm

            profile = slurm.read_profile(options.cluster)
            _, supervisor = stack.enter_context(slurm.start(profile))
            check = supervisor.check
        else:
            opened = (
                clients.connect(options.scheduler)
                if options.scheduler
                else clients.local(options.workers)
            )
            client = stack.enter_context(opened)
            log.info("Dashboard: %s", client.dashboard_link)
            if not client.nthreads():
                log.info("The cluster has no workers yet. Waiting for one.")
        logging.getLogger("distributed").setLevel(logging.CRITICAL)
        stack.enter_context(_progress(check))
        try:
            yield
        except (KilledWorker, FutureCancelledError) as error:
            raise CapaccError(
                f"The cluster could not finish the work ({' '.join(str(error).split())[:200]}). "
                "Check the workers' memory and logs, and run again to resume."
            ) from None


def serve(name: str, file: Path | None, dry_run: bool) -> None:
    """Keep a cluster up until a signal stops it, with its address in a scheduler file."""
    narrate()
    check_choice(Computing(cluster=None if name == "local" else name, dry_run=dry_run))
    from distributed import Security

    from capacc.cluster import clients, slurm

    path = (file or clients.default_scheduler_file()).absolute()
    clients.check_unused(path)
    with contextlib.suppress(Stopped), contextlib.ExitStack() as stack:
        supervisor = None
        if name == "local":
            client = stack.enter_context(clients.local(security=Security.temporary()))
            log.info("Dashboard: %s", client.dashboard_link)
        else:
            client, supervisor = stack.enter_context(slurm.start(slurm.read_profile(name)))
        stack.enter_context(clients.published(client, path))
        log.info("The cluster is up. Ctrl-C stops it. Attach to it with either of")
        log.info("  capacc accredit SYSTEM --scheduler %s", path)
        log.info("  capacc.connect(%s)", repr(str(path)) if file else "")
        while True:
            time.sleep(1)
            if supervisor:
                supervisor.check()
