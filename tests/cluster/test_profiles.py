"""A profile with the user's own Dask configuration, and SLURM's reasons. None needs SLURM."""

import math
import subprocess
import sys

import dask
import pytest

from capacc import InputError
from capacc.cluster import credentials, slurm


@pytest.fixture
def read(tmp_path):
    def profile(text="", **configured):
        (tmp_path / "p.yaml").write_text(f"cores: 2\nmemory: 1GB\n{text}")
        with dask.config.set({f"jobqueue.slurm.{key}": x for key, x in configured.items()}):
            return slurm.read_profile(str(tmp_path / "p.yaml"))

    return profile


@pytest.mark.filterwarnings("ignore:extra has been renamed")
@pytest.mark.parametrize("key", ["worker_extra_args", "extra"])
def test_the_users_ports_outlast_a_profile_that_sets_other_things(read, key):
    profile = read(
        "worker-extra-args: [--resources, big=1]\nscheduler-options: {idle-timeout: 1h}",
        **{key: ["--worker-port", "9000:9100"], "scheduler_options": {"port": 8786}},
    )
    assert "--worker-port 9000:9100 --resources big=1" in slurm.job_script(profile)
    assert profile.arguments["scheduler_options"] == {"port": 8786, "idle_timeout": "1h"}


def test_the_users_folders_and_name_come_before_our_defaults(read, tmp_path, monkeypatch):
    monkeypatch.setenv("SCRATCH", str(tmp_path))
    folders = {"log_directory": "$SCRATCH/logs", "shared_temp_directory": "$SCRATCH"}
    profile = read(name="mine", local_directory="/fast", processes=36, **folders)
    script = slurm.job_script(profile)
    for words in ("-J mine", f"-e {tmp_path}/logs/", "--local-directory /fast", "--nthreads 2"):
        assert words in script
    assert profile.arguments["shared_temp_directory"] == str(tmp_path)
    assert "-J capacc" in slurm.job_script(read())


@pytest.mark.parametrize("walltime", ["0", "-1", "UNLIMITED"])
def test_no_time_limit_stays_none(read, walltime):
    for profile in (read(f"walltime: {walltime}"), read(walltime=walltime)):
        assert f"#SBATCH -t {walltime}\n" in slurm.job_script(profile)
        assert "--lifetime" not in slurm.job_script(profile)


def test_an_account_keeps_its_leading_zero(read):
    assert "#SBATCH -A 0123\n" in slurm.job_script(read("account: 0123"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("worker-extra-args: --worker-port 9000", "worker-extra-args must be a list"),
        ("job-extra-directives: --exclusive", "job-extra-directives must be a list"),
        ("scheduler-options: [port]", "must hold keys and values"),
        ("scheduler-options: {protocol: tcp}", "uses TLS"),
        ("log-directory: $NO_SUCH_VARIABLE/logs", "variable that is not set"),
        ("log-directory: /dev/null/logs", "Change log-directory"),
    ],
)
def test_values_of_the_wrong_kind(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_folder_that_is_each_nodes_own_is_pointed_out(read, tmp_path, monkeypatch):
    said = []
    monkeypatch.setattr(slurm.log, "warning", lambda text, *values: said.append(text % values))
    monkeypatch.setattr(credentials, "UNSHARED", [tmp_path / "own"])
    credentials.check_folders(read(f"log-directory: {tmp_path}/own/logs").arguments)
    (line,) = said
    assert "log-directory to a shared folder" in line


def test_how_long_each_reason_is_waited_on():
    from capacc.cluster.supervisor import patience_s

    hopeless = """QOSMinCpuNotSatisfied QOSMinGRES QOSMaxCpuPerNode QOSMaxMemoryPerNode
        AssocMaxCpuPerNode MaxMemPerLimit DependencyNeverSatisfied JobHoldMaxRequeue PartitionConfig
        QOSMaxWallDurationPerJobLimit AccountNotAllowed ReservationDeleted"""
    passing = """Priority Resources Dependency JobHeldUser QOSMaxJobsPerUserLimit QOSGrpCpuLimit
        QOSMaxNodePerUserLimit MaxNodePerAccount AssocMaxJobsLimit PartitionDown BeginTime"""
    sentences = ["launch failed requeued held", "Job's QOS not permitted to use this partition"]
    assert {patience_s(reason) for reason in hopeless.split() + sentences} == {10}
    assert {patience_s(reason) for reason in ("InvalidAccount", "InvalidQOS")} == {600}
    assert {patience_s(reason) for reason in passing.split()} == {math.inf}


@pytest.mark.integration
def test_importing_it_leaves_ctrl_c_as_it_was():
    program = (  # A shell's background job starts with the signal ignored.
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "from capacc.cluster import credentials, slurm; signal.raise_signal(signal.SIGINT)"
    )
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert ended.returncode
    assert "KeyboardInterrupt" in ended.stderr


def test_a_legacy_encoding_is_named(tmp_path):
    (tmp_path / "p.yaml").write_bytes("# Zoë's\ncores: 2".encode("cp1252"))
    with pytest.raises(InputError, match="Save the file as UTF-8"):
        slurm.read_profile(str(tmp_path / "p.yaml"))
