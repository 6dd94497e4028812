"""From a profile and the user's Dask configuration to the arguments of a SLURM cluster."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
import yaml
from distributed import Security

from capacc.cluster import clients
from capacc.cluster.jobs import SlurmJob
from capacc.errors import InputError, suggest
from capacc.paths import cache_dir

# The keys that say how many jobs to keep. They are capacc's own, and the rest are SLURMCluster's.
SCALING = ("jobs", "minimum_jobs", "maximum_jobs")
KEYS = (
    *SCALING,
    "name",
    "cores",
    "memory",
    "processes",
    "python",
    "interface",
    "death_timeout",
    "local_directory",
    "shared_temp_directory",
    "worker_command",
    "worker_extra_args",
    "shebang",
    "queue",
    "account",
    "walltime",
    "job_script_prologue",
    "job_cpu",
    "job_mem",
    "job_extra_directives",
    "job_directives_skip",
    "log_directory",
    "scheduler_options",
)
# Names from SLURMCluster's arguments and from older releases, which sites' guides still use.
ALIASES = {
    "n_workers": "jobs",
    "job_name": "name",
    "project": "account",
    "extra": "worker_extra_args",
    "env_extra": "job_script_prologue",
    "job_extra": "job_extra_directives",
    "header_skip": "job_directives_skip",
}
# A site's file may have sections for these beside SLURM's, and they are passed over.
OTHER_BATCH_SYSTEMS = ("htcondor", "local", "lsf", "moab", "oar", "pbs", "sge")
# The keys whose values are lists of text.
LISTS = ("worker_extra_args", "job_script_prologue", "job_extra_directives", "job_directives_skip")
# The keys of the folders that every node must see, and their default names in the cache.
SHARED_FOLDERS = {"shared_temp_directory": "credentials", "log_directory": "slurm-logs"}
# A worker needs no page of its own, but listens for one anyway, so that is kept to loopback.
NO_DASHBOARD = ("--no-dashboard", "--dashboard-address", f"{clients.LOOPBACK}:0")
# A task holds Python's lock for about a quarter of its time, so more threads would wait for it.
THREADS_EACH = 4


@dataclass(frozen=True)
class Profile:
    """Arguments for SLURMCluster, and the range of jobs to keep."""

    arguments: dict[str, Any]
    fewest: int
    most: int


def processes_for(cores: object) -> int:
    """Return the most processes that share so many cores evenly, with THREADS_EACH or more each.

    >>> [processes_for(cores) for cores in (2, 7, 8, 18, 112)]
    [1, 1, 2, 3, 28]
    """
    if not isinstance(cores, int):  # Building the job will refuse it.
        return 1
    counts = range(1, cores // THREADS_EACH + 1)
    return max((count for count in counts if cores % count == 0), default=1)


def walltime_s(walltime: str) -> int:
    """Return the seconds of a walltime in any of SLURM's forms, or 0 if there is no limit.

    >>> [walltime_s(text) for text in ("30", "30:15", "01:30:00", "1-12")]
    [1800, 1815, 5400, 129600]
    """
    if walltime.upper() in ("UNLIMITED", "INFINITE", "-1"):
        return 0
    days, _, clock = walltime.rpartition("-")
    parts = [int(part) for part in clock.split(":")]
    begins_with_hours = days or len(parts) > 2
    units_s = (3600, 60, 1) if begins_with_hours else (60, 1)
    clock_s = sum(n * unit_s for n, unit_s in zip(parts, units_s[: len(parts)], strict=True))
    return int(days or 0) * 86400 + clock_s


class _Loader(yaml.SafeLoader):
    """A YAML loader that leaves as text the numbers with a colon or a leading zero.

    YAML 1.1 would read an unquoted walltime of 1:30:00 as 5400, and an account 0123 as 83.
    """

    def construct_plain_int(self, node: Any) -> int | str:
        is_text = re.search(r":|^0\d", node.value)
        return node.value if is_text else self.construct_yaml_int(node)


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_plain_int)


def _find(name: str) -> Path:
    """Return the file of a profile, which is given by its path or by its name in cluster/."""
    for path in (Path(name).expanduser(), Path("cluster", f"{name}.yaml")):
        if path.is_file():
            return path
    raise InputError(f"There is no profile {name!r}. Give a YAML file like cluster/small.yaml.")


def _load(path: Path) -> Any:
    """Return what a YAML file holds."""
    try:
        return yaml.load(path.read_bytes(), _Loader)
    except yaml.reader.ReaderError as error:
        raise InputError(
            f"{path}: byte {error.position} is not UTF-8 text. Save the file as UTF-8."
        ) from None
    except (OSError, yaml.YAMLError) as error:
        raise InputError(
            f"{path}: cannot read it as YAML: {' '.join(str(error).split())}"
        ) from None


def _settings(name: str) -> dict[str, Any]:
    """Return a profile's settings, from under jobqueue.slurm, under capacc or at the top."""
    path = _find(name)
    sections = [_load(path)]
    found = {}
    while sections:
        section = sections.pop()
        if not isinstance(section, dict):
            raise InputError(f"{path}: it must hold keys and values, as cluster/small.yaml does.")
        for key, value in section.items():
            word = str(key).replace("-", "_")
            word = ALIASES.get(word, word)
            if key in ("jobqueue", "slurm", "capacc"):
                sections.append(value)
            elif word not in (*KEYS, *OTHER_BATCH_SYSTEMS):
                hint = suggest(str(key), [known.replace("_", "-") for known in KEYS])
                raise InputError(f"{path}: unknown key {key!r}. {hint}")
            elif word in KEYS and value not in (None, []):
                if word in found:
                    raise InputError(f"{path}: {key!r} is set twice, or under two names. Keep one.")
                found[word] = value
    return found


def _configured() -> dict[str, Any]:
    """Return the settings of the user's Dask configuration, over dask-jobqueue's defaults.

    Its `processes` suits other programs and other counts of cores, so only a profile sets that.
    """
    section = {k.replace("-", "_"): v for k, v in dask.config.get("jobqueue.slurm").items()}
    older = [(ALIASES[key], value) for key, value in section.items() if key in ALIASES]
    found = {
        key: value
        for key, value in (*older, *section.items())
        if key in KEYS and key not in (*SCALING, "processes") and value not in (None, [])
    }
    if found.get("name") == "dask-worker":
        del found["name"]
    return found


def _checked(settings: dict[str, Any], source: str) -> dict[str, Any]:
    """Check the lists and the scheduler's options, and return the settings in standard form.

    Every list is then present and holds text, and the options have their names in Python.
    """
    for key in LISTS:
        if not isinstance(settings.get(key, []), list | tuple):
            raise InputError(f'{source}: {key.replace("_", "-")} must be a list, like ["a", "b"].')
    options = settings.get("scheduler_options", {})
    if not isinstance(options, dict):
        raise InputError(f"{source}: scheduler-options must hold keys and values, like port: 8786.")
    options = {str(key).replace("-", "_"): value for key, value in options.items()}
    if "security" in options or not str(options.get("protocol", "tls")).startswith("tls"):
        raise InputError(
            f"{source}: capacc's scheduler uses TLS with credentials of its own. "
            "Take protocol and security out of scheduler-options."
        )
    lists = {key: [str(x) for x in settings.get(key, ()) if x is not None] for key in LISTS}
    return settings | lists | {"scheduler_options": options}


def _merged(configured: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """Return the configured settings with a profile's laid over them.

    The scheduler's options and the workers' arguments are joined instead, as a site's ports must
    outlast a profile that sets something else.
    """
    merged = configured | {key: value for key, value in given.items() if value != []}
    merged["scheduler_options"] = configured["scheduler_options"] | given["scheduler_options"]
    site_arguments = configured["worker_extra_args"]
    if site_arguments != given["worker_extra_args"]:
        merged["worker_extra_args"] = site_arguments + given["worker_extra_args"]
    return merged


def _folder(name: str, key: str, chosen: object) -> str:
    """Return the absolute path of a shared folder: the one chosen, or else one in the cache."""
    if chosen is None:
        return str(cache_dir(SHARED_FOLDERS[key]))
    path = os.path.abspath(os.path.expanduser(os.path.expandvars(str(chosen))))
    if "$" in path:
        raise InputError(
            f"{name}: {key.replace('_', '-')} {chosen} has a variable that is not set."
        )
    return path


def _worker_arguments(walltime: str, extra: list[str]) -> list[str]:
    """Return the workers' arguments: no dashboard, a lifetime within the walltime, and `extra`."""
    ours = list(NO_DASHBOARD)
    seconds = walltime_s(walltime)
    has_lifetime = re.search(r"--lifetime[ =]", " ".join(extra))
    if seconds and not has_lifetime:
        # Retire in time to hand over what the worker holds, and not all at once.
        spare = min(max(seconds // 10, 30), seconds // 2, 600)
        ours += ["--lifetime", f"{seconds - spare}s", "--lifetime-stagger", f"{spare // 3}s"]
    return [*ours, *extra]


def _job_range(name: str, counts: dict[str, Any]) -> tuple[int, int]:
    """Return the fewest and the most jobs to keep, from a profile's SCALING settings."""
    fewest = counts.get("jobs", counts.get("minimum_jobs", 1))
    most = counts.get("maximum_jobs", fewest)
    is_range = isinstance(fewest, int) and isinstance(most, int) and 1 <= fewest <= most
    is_given_both_ways = "jobs" in counts and len(counts) > 1
    if is_given_both_ways or not is_range:
        raise InputError(
            f"{name}: give jobs, or else minimum-jobs and maximum-jobs, as whole numbers without "
            "quotes. At least one job must stay, to hold the chunks between ELCC rounds."
        )
    return fewest, most


def site_settings() -> dict[str, Any]:
    """Return the settings of the user's Dask configuration alone, with the shared folders."""
    source = "Your Dask configuration"
    settings = _checked(_configured(), source)
    return settings | {key: _folder(source, key, settings.get(key)) for key in SHARED_FOLDERS}


def read_profile(name: str) -> Profile:
    """Read a profile, merge it with the user's Dask configuration, and check the result."""
    given = _settings(name)
    counts = {key: given.pop(key) for key in SCALING if key in given}
    fewest, most = _job_range(name, counts)
    configured = _checked(_configured(), "Your Dask configuration")
    given = _merged(configured, _checked(given, name))
    processes = given.get("processes", processes_for(given.get("cores")))
    arguments = {
        "processes": processes,
        "nanny": processes != 1,  # Dask needs one to start several processes.
        "job_name": given.pop("name", "capacc"),
        "local_directory": '"${SLURM_TMPDIR:-${TMPDIR:-/tmp}}"',
    } | given
    arguments |= {key: _folder(name, key, given.get(key)) for key in SHARED_FOLDERS}
    walltime = str(given.get("walltime", "00:30:00"))
    arguments["walltime"] = walltime
    try:
        arguments["worker_extra_args"] = _worker_arguments(walltime, given["worker_extra_args"])
        profile = Profile(arguments, fewest, most)
        job_script(profile)  # Building a job is what checks the values.
    except OSError as error:
        raise InputError(
            f"{name}: cannot make {error.filename}: {error.strerror}. Change log-directory."
        ) from None
    except (ValueError, TypeError, ZeroDivisionError) as error:
        raise InputError(
            f"{name}: {' '.join(str(error).split())}. Check cores, memory and walltime against "
            "cluster/small.yaml."
        ) from None
    return profile


def job_script(profile: Profile) -> str:
    """Return the script that is submitted, with stand-ins for the address and the credentials."""
    files = {"tls_ca_file": "CA_FILE", "tls_worker_cert": "CERTIFICATE", "tls_worker_key": "KEY"}
    own = ("scheduler_options", "shared_temp_directory")
    arguments = {key: value for key, value in profile.arguments.items() if key not in own}
    job = SlurmJob(
        "tls://SCHEDULER", "NAME", protocol="tls://", security=Security(**files), **arguments
    )
    return job.job_script()
