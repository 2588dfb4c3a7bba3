import json
import os
import time
from pathlib import Path

import pytest

from connectofilter.runtime import cluster
from connectofilter.runtime import slurm as jobs


@pytest.fixture
def on_loopback(tmp_path, monkeypatch):
    """Dask's settings for SLURM jobs on this machine, here and in new processes."""
    dask = pytest.importorskip("dask")
    pytest.importorskip("distributed")
    try:
        jobs.cluster_class()
    except ImportError:
        pytest.skip("dask-jobqueue is not installed")
    monkeypatch.setattr(jobs, "QUEUE_INTERVAL_S", 0)
    monkeypatch.setattr(jobs, "LOST_AFTER_S", 0)
    monkeypatch.setattr(cluster, "TEND_INTERVAL_S", 0.2)
    tend, deadline = jobs._Fleet.tend, time.monotonic() + 90

    def tend_in_time(fleet, connected):
        assert time.monotonic() < deadline, "it would wait for ever"
        tend(fleet, connected)

    monkeypatch.setattr(jobs._Fleet, "tend", tend_in_time)
    monkeypatch.chdir(tmp_path)  # where SLURM puts its logs
    local = ["--host 127.0.0.1", "--no-dashboard", "--dashboard-address 127.0.0.1:0"]
    settings = {"scheduler-options": {"host": "127.0.0.1"}, "worker-extra-args": local}
    (tmp_path / "jobqueue.yaml").write_text(json.dumps({"jobqueue": {"slurm": settings}}))
    monkeypatch.setenv("DASK_CONFIG", str(tmp_path / "jobqueue.yaml"))
    with dask.config.set({f"jobqueue.slurm.{key}": value for key, value in settings.items()}):
        yield


@pytest.fixture
def slurm(tmp_path, monkeypatch, on_loopback):
    """The folder of stand-ins for SLURM's commands."""
    for name in "sbatch", "squeue", "scancel", "sinfo", "sacct":
        (tmp_path / name).symlink_to(Path(__file__).with_name("stand_in.sh"))
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    return tmp_path
