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

SCALING = ("jobs", "minimum_jobs", "maximum_jobs")
KEYS = (
    *SCALING,
    *("name", "cores", "memory", "processes", "python", "interface", "death_timeout"),
    *("local_directory", "shared_temp_directory", "worker_command", "worker_extra_args"),
    *("shebang", "queue", "account", "walltime", "job_script_prologue", "job_cpu", "job_mem"),
    *("job_extra_directives", "job_directives_skip", "log_directory", "scheduler_options"),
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
OTHER_BATCH_SYSTEMS = ("htcondor", "local", "lsf", "moab", "oar", "pbs", "sge")
LISTS = ("worker_extra_args", "job_script_prologue", "job_extra_directives", "job_directives_skip")
# The keys of the folders that every node must see, and their default names in the cache.
SHARED_FOLDERS = {"shared_temp_directory": "credentials", "log_directory": "slurm-logs"}


@dataclass(frozen=True)
class Profile:
    """Arguments for SLURMCluster, and the range of jobs to keep."""

    arguments: dict[str, Any]
    fewest: int
    most: int


def walltime_s(walltime: str) -> int:
    """In any of SLURM's forms. 0 means no limit.

    >>> [walltime_s(text) for text in ("30", "30:15", "01:30:00", "1-12")]
    [1800, 1815, 5400, 129600]
    """
    if walltime.upper() in ("UNLIMITED", "INFINITE", "-1"):
        return 0
    days, _, clock = walltime.rpartition("-")
    parts = [int(part) for part in clock.split(":")]
    units = (3600, 60, 1) if days or len(parts) > 2 else (60, 1)
    return int(days or 0) * 86400 + sum(
        n * unit for n, unit in zip(parts, units[: len(parts)], strict=True)
    )


class _Loader(yaml.SafeLoader):
    """YAML 1.1 would read an unquoted walltime of 1:30:00 as 5400, and an account 0123 as 83."""

    def construct_plain_int(self, node: Any) -> int | str:
        is_text = re.search(r":|^0\d", node.value)
        return node.value if is_text else self.construct_yaml_int(node)


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_plain_int)


def _settings(name: str) -> dict[str, Any]:
    """The profile's keys, whether they stand under jobqueue.slurm, under capacc or at the top."""
    places = [Path(name).expanduser(), Path("cluster", f"{name}.yaml")]
    if (path := next((place for place in places if place.is_file()), None)) is None:
        raise InputError(f"There is no profile {name!r}. Give a YAML file like cluster/small.yaml.")
    try:
        pending, found = [yaml.load(path.read_bytes(), _Loader)], {}
    except yaml.reader.ReaderError as error:
        raise InputError(
            f"{path}: byte {error.position} is not UTF-8 text. Save the file as UTF-8."
        ) from None
    except (OSError, yaml.YAMLError) as error:
        raise InputError(
            f"{path}: cannot read it as YAML: {' '.join(str(error).split())}"
        ) from None
    while pending:
        if not isinstance(section := pending.pop(), dict):
            raise InputError(f"{path}: it must hold keys and values, as cluster/small.yaml does.")
        for key, value in section.items():
            word = str(key).replace("-", "_")
            if key in ("jobqueue", "slurm", "capacc"):
                pending.append(value)
            elif (word := ALIASES.get(word, word)) not in (*KEYS, *OTHER_BATCH_SYSTEMS):
                hint = suggest(str(key), [known.replace("_", "-") for known in KEYS])
                raise InputError(f"{path}: unknown key {key!r}. {hint}")
            elif word in KEYS and value not in (None, []):
                if word in found:
                    raise InputError(f"{path}: {key!r} is set twice, or under two names. Keep one.")
                found[word] = value
    return found


def _configured() -> dict[str, Any]:
    """What the user's Dask configuration says, over dask-jobqueue's defaults.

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
    """With lists of text, and the scheduler's options under their names in Python."""
    for key in LISTS:
        if not isinstance(settings.get(key, []), list | tuple):
            raise InputError(f'{source}: {key.replace("_", "-")} must be a list, like ["a", "b"].')
    if not isinstance(options := settings.get("scheduler_options", {}), dict):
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
    """The profile wins. But a site's ports must outlast a profile that sets something else."""
    merged = configured | {key: value for key, value in given.items() if value != []}
    merged["scheduler_options"] = configured["scheduler_options"] | given["scheduler_options"]
    if (extra := configured["worker_extra_args"]) != given["worker_extra_args"]:
        merged["worker_extra_args"] = extra + given["worker_extra_args"]
    return merged


def _folder(name: str, key: str, chosen: object) -> str:
    if chosen is None:
        return str(cache_dir(SHARED_FOLDERS[key]))
    path = os.path.abspath(os.path.expanduser(os.path.expandvars(str(chosen))))
    if "$" in path:
        raise InputError(
            f"{name}: {key.replace('_', '-')} {chosen} has a variable that is not set."
        )
    return path


def _worker_arguments(walltime: str, extra: list[str]) -> list[str]:
    ours = ["--no-dashboard", "--dashboard-address", f"{clients.LOOPBACK}:0"]
    if (seconds := walltime_s(walltime)) and not re.search(r"--lifetime[ =]", " ".join(extra)):
        # Retire in time to hand over what the worker holds, and not all at once.
        spare = min(max(seconds // 10, 30), seconds // 2, 600)
        ours += ["--lifetime", f"{seconds - spare}s", "--lifetime-stagger", f"{spare // 3}s"]
    return [*ours, *extra]


def read_profile(name: str) -> Profile:
    given = _settings(name)
    counts = {key: given.pop(key) for key in SCALING if key in given}
    fewest = counts.get("jobs", counts.get("minimum_jobs", 1))
    most = counts.get("maximum_jobs", fewest)
    if not (isinstance(fewest, int) and isinstance(most, int) and 1 <= fewest <= most) or (
        "jobs" in counts and len(counts) > 1
    ):
        raise InputError(
            f"{name}: give jobs, or else minimum-jobs and maximum-jobs, as whole numbers without "
            "quotes. At least one job must stay, to hold the chunks between ELCC rounds."
        )
    given = _merged(_checked(_configured(), "Your Dask configuration"), _checked(given, name))
    arguments = {
        "processes": 1,
        "nanny": given.get("processes", 1) != 1,  # Dask needs one to start several processes.
        "job_name": given.pop("name", "capacc"),
        "local_directory": '"${SLURM_TMPDIR:-${TMPDIR:-/tmp}}"',
    } | given
    arguments |= {key: _folder(name, key, given.get(key)) for key in SHARED_FOLDERS}
    arguments["walltime"] = walltime = str(given.get("walltime", "00:30:00"))
    try:
        arguments["worker_extra_args"] = _worker_arguments(walltime, given["worker_extra_args"])
        profile = Profile(arguments, fewest, most)
        job_script(profile)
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
    """As it is submitted, but for the scheduler's address and the paths of the credentials."""
    files = {"tls_ca_file": "CA_FILE", "tls_worker_cert": "CERTIFICATE", "tls_worker_key": "KEY"}
    own = ("scheduler_options", "shared_temp_directory")
    arguments = {key: value for key, value in profile.arguments.items() if key not in own}
    job = SlurmJob(
        "tls://SCHEDULER", "NAME", protocol="tls://", security=Security(**files), **arguments
    )
    return job.job_script()
