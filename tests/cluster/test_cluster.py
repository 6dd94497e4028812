"""Profiles and credentials, which need no SLURM."""

import json
import subprocess
import sys
from importlib.resources import files

import pytest
import yaml
from commands import ROOT, run, run_json, serving
from distributed import Security

import capacc
from capacc import CapaccError, InputError
from capacc.cluster import slurm


@pytest.mark.parametrize("file", sorted(ROOT.glob("cluster/*.yaml")), ids=lambda file: file.stem)
def test_dry_run_prints_the_job_script(file):
    script, _ = run("assess", "ieee-rts-79", "--cluster", file, "--dry-run")
    assert script.startswith("#!")
    for words in (
        "#SBATCH --cpus-per-task",
        "--protocol tls://",
        "--lifetime ",
        "--local-directory",
    ):
        assert words in script


def test_the_template_that_dask_jobqueue_ships_is_a_profile(tmp_path):
    template = yaml.safe_load((files("dask_jobqueue") / "jobqueue.yaml").read_text())
    template["jobqueue"]["slurm"] |= {"cores": 4, "memory": "8GB", "env-extra": ["module load x"]}
    (tmp_path / "p.yaml").write_text(yaml.dump(template))
    script = slurm.job_script(slurm.read_profile(str(tmp_path / "p.yaml")))
    assert "--cpus-per-task=4" in script
    assert "module load x" in script


def test_an_unquoted_walltime_is_not_read_as_a_number(tmp_path):
    (tmp_path / "p.yaml").write_text("cores: 2\nmemory: 1GB\nwalltime: 1:30:00\n")
    script = slurm.job_script(slurm.read_profile(str(tmp_path / "p.yaml")))
    assert "#SBATCH -t 1:30:00" in script
    assert "--lifetime 4860s --lifetime-stagger 180s" in script


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cores: 2\nmemory: 1GB\nwaltime: 10", "Did you mean 'walltime'"),
        ("cores: 2", "cores and memory"),
        ("cores: 2\nmemory: lots", "Check cores, memory"),
        ("cores: 2\nmemory: 1GB\nminimum-jobs: 0\nmaximum-jobs: 2", "At least one job"),
        ("cores: 2\nmemory: 1GB\naccount: a\nproject: b", "set twice"),
        ("cores: [", "cannot read it as YAML"),
        ("", "keys and values"),
    ],
)
def test_bad_profiles(tmp_path, text, message):
    (tmp_path / "p.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        slurm.read_profile(str(tmp_path / "p.yaml"))


@pytest.mark.integration
def test_only_the_holder_of_the_scheduler_file_can_attach(tmp_path):
    file = tmp_path / "scheduler.json"
    with serving("local", file):
        assert file.stat().st_mode & 0o777 == 0o600
        address = json.loads(file.read_text())["address"]
        assert address.startswith("tls://127.0.0.1:")
        for bare in (address, address.replace("tls", "tcp")):
            with pytest.raises(CapaccError, match="Cannot attach"):
                capacc.connect(bare, timeout=1)
        other = Security.temporary()
        forged = {
            "address": address,
            "certificate": other.tls_client_cert,
            "key": other.tls_client_key,
        }
        (tmp_path / "other.json").write_text(json.dumps(forged))
        with pytest.raises(CapaccError, match="Cannot attach"):
            capacc.connect(tmp_path / "other.json", timeout=1)
        # This one trusts the scheduler, so it is the scheduler that refuses.
        trusting = {"tls_ca_file": json.loads(file.read_text())["certificate"]}
        own = {"tls_client_cert": other.tls_client_cert, "tls_client_key": other.tls_client_key}
        security = f"d.Security(**{trusting | own})"
        attempt = f"import distributed as d; d.Client({address!r}, timeout=1, security={security})"
        refused = subprocess.run([sys.executable, "-c", attempt], capture_output=True, text=True)
        assert refused.returncode
        assert "connect" in refused.stderr
        assert "still up" in run("cluster", "start", "local", "--scheduler-file", file, status=2)[1]
        found = run_json("assess", "ieee-rts-79", "--samples", 500, "--scheduler", file)
        with capacc.connect(file):
            again = capacc.simulate(capacc.load("ieee-rts-79"), 500).metrics()
        assert found["metrics"]["eue"]["value"] == again.eue
    assert not file.exists()
