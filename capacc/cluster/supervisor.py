"""Watch over a cluster's SLURM jobs: replace those that end, and say why others wait."""

import logging
import math
import re
import threading
import time
from pathlib import Path
from typing import Any

from capacc.cluster import commands
from capacc.cluster.commands import JobState
from capacc.cluster.jobs import NO_CREDENTIALS, SlurmJob, job_of
from capacc.cluster.profile import Profile
from capacc.errors import CapaccError, InputError

log = logging.getLogger("capacc")
# One job may meet a bad node. This many failures in a row for each job point to the profile.
MOST_FAILED_STARTS = 3
QUIET_S = 5.0  # Any job waits for a moment, which is not worth a line.
# Reasons for a job to wait that no amount of waiting clears.
HOPELESS = re.compile(
    r"Partition(Config|TimeLimit|NodeLimit)|BadConstraints|NotAllowed|not.permitted"
    r"|Per(Job|Node)|QOSMin|MaxMemPerLimit|DependencyNeverSatisfied|ReservationDeleted"
    r"|JobHoldMaxRequeue|requeued.held"
)
# Even such a reason must last this long to be believed, as a job for several partitions shows the
# reason of whichever was tried last.
HOPELESS_S = 10.0
# These reasons are hopeless too, unless SLURM is just out of touch with its accounting database.
DOUBTFUL = re.compile(r"Invalid(Account|QOS)")
# The database is given this long to come back.
DOUBTFUL_S = 600.0


def patience_s(reason: str) -> float:
    """Return how long a job may wait for this one reason before it is given up."""
    if HOPELESS.search(reason):
        return HOPELESS_S
    return DOUBTFUL_S if DOUBTFUL.search(reason) else math.inf


class Supervisor:
    """Keeps the jobs up, reports why they wait, and notes what makes going on hopeless."""

    def __init__(self, cluster: Any, profile: Profile) -> None:
        self.cluster = cluster
        self.profile = profile
        self.failure: Exception | None = None
        self.stopping = threading.Event()
        self.has_worked = False  # Whether any worker has ever connected.
        self.failed_starts = 0  # Since the last worker that did.
        self.last_said = ""

    def check(self) -> None:
        """Raise in the caller's thread whatever error has ended the supervision."""
        if self.failure:
            raise self.failure

    def tend(self) -> None:
        """Look after the jobs until told to stop, ever less often while some of them wait."""
        pause_s = 0.2
        started = time.monotonic()
        try:
            while not self.stopping.wait(pause_s):
                settled = self._look(is_quiet=time.monotonic() - started < QUIET_S)
                pause_s = 1 if settled else min(pause_s * 1.3, 30)
        except Exception as error:  # It is raised again in the run's own thread.
            self.failure = error

    def _look(self, is_quiet: bool) -> bool:
        """Deal with each job that has no worker, and return whether there is none such.

        SLURM is asked only about those jobs. While it `is_quiet`, no wait is reported.
        """
        workers = list(self.cluster.scheduler_info["workers"].values())
        present = {job_of(worker["name"]) for worker in workers}
        missing = []
        for name, job in list(self.cluster.workers.items()):
            if name not in present:
                missing.append(job)
            elif not job.has_arrived:
                job.has_arrived = True
                self.has_worked = True
                self.failed_starts = 0
        try:
            states = commands.states(job.id for job in missing if job.id)
        except commands.NoAnswer as error:
            self._say(f"squeue does not answer: {error}. It will be asked again.")
            states = {}
        for job in missing:
            if job.error:
                self._not_submitted(job, job.error, others_work=bool(present))
            elif state := states.get(job.id):
                if state.state in commands.ENDED:
                    self._ended(job, state)
                else:
                    reason = state.reason if state.state == "PENDING" else ""
                    self._waiting(job, reason, is_quiet, others_work=bool(present))
        self.cluster.sync(self._top_up)
        return not missing

    async def _top_up(self) -> None:
        """Ask for jobs up to the fewest that the profile allows.

        This runs on the cluster's own loop, so that adaptive scaling cannot come between.
        """
        self.cluster.scale(jobs=max(self.profile.fewest, len(self.cluster.worker_spec)))

    def _say(self, message: str) -> None:
        """Log a message, unless it repeats the last one."""
        if message != self.last_said:
            log.info("%s", message)
        self.last_said = message

    def _drop(self, job: SlurmJob) -> None:
        """Take a job out of the cluster, so that the next top-up can replace it."""
        if job.name in self.cluster.worker_spec:
            self.cluster.sync(self.cluster.scale_down, [job.name])

    def _is_one_failure_too_many(self) -> bool:
        """Count a failed start, and return whether it is time to give up."""
        self.failed_starts += 1
        return self.failed_starts >= MOST_FAILED_STARTS * self.profile.fewest

    def _not_submitted(self, job: SlurmJob, error: CapaccError, others_work: bool) -> None:
        """Deal with a job that could not be submitted.

        Once jobs have run, the profile is not at fault, and a rejected job is tried again.
        """
        if not isinstance(error, commands.Rejected):
            raise error
        if not self.has_worked:
            raise InputError(f"SLURM rejected the job: {error}. Change the profile.")
        if not others_work and self._is_one_failure_too_many():
            raise CapaccError(f"SLURM takes no more jobs: {error}. Run again to resume.")
        self._say(f"SLURM rejected a job: {error}. It will be tried again.")
        self._drop(job)

    def _waiting(self, job: SlurmJob, reason: str, is_quiet: bool, others_work: bool) -> None:
        """Report why a job waits, and give up if it never will start and no other is working."""
        now = time.monotonic()
        if reason != job.reason:
            job.reason = reason
            job.reason_since = now
        if now - job.reason_since >= patience_s(reason) and not others_work:
            raise InputError(
                f"SLURM will never start job {job.id}: {reason}. Check the profile's account, "
                "cores, memory, walltime and directives against the site's limits."
            )
        if reason and not is_quiet and reason != job.told:
            job.told = reason
            log.info("SLURM job %s is waiting. SLURM's reason: %s.", job.id, reason)

    def _ended(self, job: SlurmJob, state: JobState) -> None:
        """Replace a job that has ended, or give up if jobs keep ending before they connect."""
        is_unshared = state.exit_code == NO_CREDENTIALS and not self.has_worked
        if not job.has_arrived and (is_unshared or self._is_one_failure_too_many()):
            raise self._why_it_failed(job, state)
        log.info("SLURM job %s has ended. It is replaced if it is still needed.", job.id)
        self._drop(job)

    def _why_it_failed(self, job: SlurmJob, state: JobState) -> CapaccError:
        """Return the error for a job that ended before it connected, with the end of its log."""
        if state.exit_code == NO_CREDENTIALS:
            return InputError(
                f"The node of SLURM job {job.id} cannot read the credentials in "
                f"{self.profile.arguments['shared_temp_directory']}. Set the profile's "
                "shared-temp-directory to a folder that every node shares."
            )
        assert job.id
        path = Path(job.log_directory, f"{job.job_name}-{job.id.number}.err")
        opening = "Jobs keep ending before their workers connect."
        try:
            tail = path.read_text(errors="replace").splitlines()[-5:]
        except OSError:
            return CapaccError(
                f"{opening} SLURM job {job.id} is {state.state} ({state.reason or 'None'}), and "
                f"left no log in {path.parent}. The profile's log-directory must be a folder that "
                "every node shares."
            )
        return CapaccError("\n".join([f"{opening} From {path}:", *tail]))
