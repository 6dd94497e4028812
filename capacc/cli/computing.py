"""Where a command computes, and what it says on standard error meanwhile."""

import contextlib
import logging
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import typer

from capacc.errors import CapaccError, InputError, Stopped
from capacc.options import Computing

log = logging.getLogger("capacc")

ALLOCATION = "allocation"
"""In place of a profile, this stands for the SLURM job that the command runs in."""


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


def check_choice(options: Computing) -> None:
    """Stop before any work if the options conflict, or after printing a dry run."""
    choices = (options.workers, options.cluster, options.scheduler)
    if sum(choice is not None for choice in choices) > 1:
        raise InputError("Give only one of --workers, --cluster and --scheduler.")
    if options.dry_run and options.cluster is None:
        raise InputError("--dry-run prints a SLURM job script, so it needs --cluster PROFILE.")
    if options.cluster == ALLOCATION:
        from capacc.cluster import allocation

        if options.dry_run:
            raise InputError("--cluster allocation submits no job, so --dry-run has no script.")
        allocation.nodes()
    elif options.cluster is not None:
        from capacc.cluster import slurm

        profile = slurm.read_profile(options.cluster)
        if options.dry_run:
            print(slurm.job_script(profile))
            raise typer.Exit


def _on_slurm(name: str) -> contextlib.AbstractContextManager[tuple[Any, Any]]:
    """Return a block that has a client, and something whose `check` raises if its cluster fails."""
    from capacc.cluster import allocation, slurm

    return allocation.start() if name == ALLOCATION else slurm.start(slurm.read_profile(name))


def _compile_here(kernels: Sequence[str], processes: int) -> None:
    from capacc.cli import first_run
    from capacc.report import bars

    missing = first_run.still_to_compile(kernels)
    if missing:
        log.info("Compiling the kernels that this system needs. Later runs will reuse them.")
        with bars.in_terminal("compile"):
            first_run.compile_side_by_side(missing, processes)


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
    from capacc.report import bars

    is_here = options.cluster is None and not options.scheduler
    if is_here:
        _compile_here(kernels, max(options.workers or CPU_COUNT, 1))
    with contextlib.ExitStack() as stack:
        check: Callable[[], None] | None = None
        if options.cluster is not None:
            _, keeper = stack.enter_context(_on_slurm(options.cluster))
            check = keeper.check
        else:
            opened = (
                clients.local(options.workers) if is_here else clients.connect(options.scheduler)
            )
            client = stack.enter_context(opened)
            log.info("Dashboard: %s", client.dashboard_link)
            if not client.nthreads():
                log.info("The cluster has no workers yet. Waiting for one.")
        logging.getLogger("distributed").setLevel(logging.CRITICAL)
        stack.enter_context(bars.in_terminal("done", check))
        try:
            if not is_here:
                first_run.compile_on_a_worker(kernels)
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

    from capacc.cluster import clients

    path = (file or clients.default_scheduler_file()).absolute()
    clients.check_unused(path)
    with contextlib.suppress(Stopped), contextlib.ExitStack() as stack:
        supervisor = None
        if name == "local":
            client = stack.enter_context(clients.local(security=Security.temporary()))
            log.info("Dashboard: %s", client.dashboard_link)
        else:
            client, supervisor = stack.enter_context(_on_slurm(name))
        stack.enter_context(clients.published(client, path))
        log.info("The cluster is up. Ctrl-C stops it. Attach to it with either of")
        log.info("  capacc accredit SYSTEM --scheduler %s", path)
        log.info("  capacc.connect(%s)", repr(str(path)) if file else "")
        while True:
            time.sleep(1)
            if supervisor:
                supervisor.check()
