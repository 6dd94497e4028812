"""Where a command computes, and what it says on standard error meanwhile."""

import contextlib
import logging
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import typer

from capacc.errors import CapaccError, InputError, Stopped, duration
from capacc.options import Computing

log = logging.getLogger("capacc")
QUIET_S, FIRST_LINE_S, LINE_EVERY_S = 1.0, 5.0, 15.0


class _Stderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage(), file=sys.stderr, flush=True)


def narrate() -> None:
    if not log.handlers:
        log.addHandler(_Stderr())
        log.setLevel(logging.INFO)
        log.propagate = False


def _time_left(elapsed_s: float, done: int, total: int) -> str:
    """For the whole command, at the stage's mean pace so far, once there is one.

    >>> [_time_left(10, done, 1000) for done in (0, 1, 100, 900, 1000)]
    ['', 'about 2 h 46 min left', 'about 90 s left', 'about 2 s left', '']
    """
    if not 0 < done < total or elapsed_s < QUIET_S:
        return ""
    from capacc.cluster.graph import time_left_s

    return f"about {duration(time_left_s(elapsed_s * (total - done) / done))} left"


@contextlib.contextmanager
def _progress(check: Callable[[], None]) -> Iterator[None]:
    """A bar on a terminal. In a log file, a line for each stage that takes a while."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn

    from capacc.cluster.graph import watching

    console, stage, started, due = Console(stderr=True), "", 0.0, 0.0
    has_told = False
    with Progress(
        *("{task.description}", BarColumn(), TaskProgressColumn(), "{task.fields[left]}"),
        console=console,
        transient=True,
        redirect_stdout=False,
        disable=not console.is_terminal,
    ) as bar:
        task = bar.add_task("", visible=False, left="")

        def watch(label: str, done: int, total: int) -> None:
            nonlocal stage, started, due, has_told
            check()
            now = time.monotonic()
            if label != stage:
                stage, started, due = label, now, now + FIRST_LINE_S
            left = _time_left(now - started, done, total)
            bar.update(
                task,
                description=label,
                completed=done,
                total=total,
                visible=done < total,
                left=left,
            )
            finished = done == total and (now - started > QUIET_S or not has_told)
            if not console.is_terminal and (finished or now > due):
                line = f"{label}: {100 * done // total}% after {now - started:.1f} s"
                log.info("%s", f"{line}, {left}" if left else line)
                due, has_told = now + LINE_EVERY_S, True
            if done == total:
                stage = ""

        with watching(watch):
            yield


def check_choice(options: Computing) -> None:
    """Stops at bad options, or after a dry run, before any work."""
    if sum(x is not None for x in (options.workers, options.cluster, options.scheduler)) > 1:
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
    """`kernels` are the stages of first_run.py that the work will need."""
    from dask.system import CPU_COUNT
    from distributed import KilledWorker
    from distributed.client import FutureCancelledError

    from capacc.cli import first_run
    from capacc.cluster import clients
    from capacc.engine.kernels.jit import is_cold

    if is_cold():
        log.info("This first run compiles the kernels, which takes about a minute.")
        if not (options.cluster or options.scheduler) and (options.workers or CPU_COUNT) > 1:
            first_run.compile_side_by_side(kernels)
    with contextlib.ExitStack() as stack:
        check: Callable[[], None] = lambda: None  # noqa: E731
        if options.cluster is not None:
            from capacc.cluster import slurm

            check = stack.enter_context(slurm.start(slurm.read_profile(options.cluster)))[1].check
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
