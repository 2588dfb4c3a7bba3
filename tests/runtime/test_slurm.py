"""What --slurm makes of a cluster's answers: those of a real SLURM, and of its stand-ins."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import psutil
import pytest

from connectofilter.runtime import slurm as jobs
from connectofilter.runtime.cluster import Cluster, run_tasks, task_map
from connectofilter.runtime.errors import InputError
from connectofilter.runtime.messages import collect_warnings
from tests.runtime import one_node
from tests.runtime.one_node import wait_until

WAITING = """
import click
from connectofilter.cli import main
from connectofilter.runtime.cluster import Cluster, run_tasks

options = Cluster(slurm=True, workers=3, queue="down")
main.get_command = lambda ctx, name: click.command()(lambda: list(run_tasks(print, "abc", options)))
main(["work"])
"""


@pytest.fixture(scope="module")
def node():
    if obstacle := one_node.obstacle():
        pytest.skip(obstacle)
    with one_node.running() as started:
        yield started


@pytest.fixture
def real(node, on_loopback, monkeypatch):
    monkeypatch.setenv("SLURM_CONF", str(node[0]))
    monkeypatch.setattr(jobs, "QUEUE_INTERVAL_S", 0.5)


@pytest.fixture(params=["slurm", pytest.param("real", marks=pytest.mark.slurm)])
def stand_ins(request):
    """Their folder, or None on the real cluster. No test may leave a job in the queue."""
    yield request.getfixturevalue(request.param)
    wait_until(lambda: not queued(), 10)


def queued():
    plain = {key: text for key, text in os.environ.items() if not key.startswith("SQUEUE_")}
    listed = subprocess.check_output(["squeue", "--noheader", "--format=%i %r"], env=plain)
    return [line.partition(" ")[2] for line in listed.decode().splitlines()]


@contextmanager
def drained(stand_ins):
    def node(*words):
        subprocess.run(["scontrol", "update", "nodename=node", *words], check=True)

    (stand_ins / "drained").touch() if stand_ins else node("state=drain", "reason=test")
    try:
        yield
    finally:
        stand_ins or node("state=resume")


class Waited(Exception):
    pass


def wait_for(reason, monkeypatch, **options):
    """Run until the product has twice seen its job wait for this reason, and gone on waiting."""
    tend, times = jobs._Fleet.tend, []

    def watched(fleet, connected):
        tend(fleet, connected)
        times.extend(job.id for job in fleet._jobs.values() if job.reason.startswith(reason))
        if len(times) == 2:
            raise Waited

    monkeypatch.setattr(jobs._Fleet, "tend", watched)
    with collect_warnings() as notes, pytest.raises(Waited):
        list(run_tasks(print, "a", Cluster(slurm=True, **options)))
    assert times[0] == times[1]
    return notes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"queue": "short"}, r"asks for 8:00:00, and short allows 30:00\). Give a shorter --wall"),
        ({"queue": "long,short", "walltime": "30:00:00"}, r"1-06:00:00, .* allows 1-00:00:00"),
        ({"queue": "narrow"}, r"never start the job \(PartitionConfig\). Change --threads"),
        ({"queue": "absent"}, r"refuses the job .*absent.* Give --queue a partition"),
        ({"queue": "closed"}, r"drain\)\). That partition is closed"),
        ({"memory": "900G"}, r"can not be satisfied.* Ask for less --memory"),
        ({"walltime": "soon"}, r"Invalid --time specification\). Give a --walltime"),
    ],
)
def test_a_job_that_cannot_start_ends_the_run_with_its_cure(options, message, stand_ins):
    with collect_warnings() as notes, pytest.raises(InputError, match=message):
        list(run_tasks(print, "ab", Cluster(slurm=True, **options)))
    assert notes == []


def test_drained_nodes_are_waited_for_and_no_flag_is_blamed(stand_ins, monkeypatch):
    with drained(stand_ins):
        [note] = wait_for("Nodes required", monkeypatch)
    assert "drained" in note and "--" not in note


def test_a_job_waits_while_one_of_its_partitions_allows_it(stand_ins, monkeypatch):
    if not stand_ins:  # the node is taken; the backfill scheduler then gives this reason
        subprocess.run(["sbatch", "-c8", "-Jother", "--wrap", "sleep 60"], check=True)
    assert wait_for("PartitionTimeLimit", monkeypatch, queue="long,short") == []
    if not stand_ins:
        subprocess.run(["scancel", "--name=other"], check=True)


def test_the_shell_s_filters_neither_hide_a_job_nor_spare_it(stand_ins, monkeypatch):
    for name in "SQUEUE_PARTITION", "SCANCEL_PARTITION":
        monkeypatch.setenv(name, "short")
    monkeypatch.setenv("SBATCH_WAIT", "1")
    [note] = wait_for("PartitionDown", monkeypatch, queue="down")
    assert "PartitionDown" in note


def test_ctrl_c_cancels_every_job_however_many_signals_follow(stand_ins):
    if stand_ins:
        (stand_ins / "busy").touch()
    with subprocess.Popen(
        [sys.executable, "-c", WAITING],
        stderr=subprocess.PIPE,
        text=True,
        process_group=0,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            wait_until(lambda: len(queued()) == 3)
            while queued() and process.poll() is None:
                os.killpg(process.pid, signal.SIGINT)
            said = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert process.returncode == -signal.SIGINT and not queued()
    assert said.endswith("Error: stopped by SIGINT.\n") and "Traceback" not in said


@pytest.mark.slurm
def test_real_jobs_get_what_the_flags_say_and_all_ports_are_local(real, node):
    def task(item, threads):
        names = "JOB_PARTITION", "CPUS_PER_TASK", "MEM_PER_NODE"
        sockets = psutil.Process().net_connections("tcp")
        assert {socket.laddr.ip for socket in sockets} == {"127.0.0.1"}
        return " ".join(os.environ[f"SLURM_{name}"] for name in names)

    options = Cluster(slurm=True, workers=2, threads=3, queue="short", memory="2G", walltime="10")
    assert dict(run_tasks(task, "abc", options)) == dict.fromkeys("abc", "short 3 2048")
    sockets = [own for daemon in node[1] for own in psutil.Process(daemon.pid).net_connections()]
    assert {socket.laddr.ip for socket in sockets} == {"127.0.0.1"}
    wait_until(lambda: not queued(), 20)


@pytest.mark.slurm
def test_a_real_job_that_is_cancelled_at_work_is_replaced(real, tmp_path):
    def task(item):
        if not (tmp_path / "first").exists():
            (tmp_path / "first").write_text(os.environ["SLURM_JOB_ID"])
            subprocess.run(["scancel", os.environ["SLURM_JOB_ID"]], check=True)
            time.sleep(60)
        return os.environ["SLURM_JOB_ID"]

    with task_map(Cluster(slurm=True), 1) as each:
        [job] = each(task, "a")
    assert int(job) > int((tmp_path / "first").read_text())
    wait_until(lambda: not queued(), 20)


@pytest.mark.slurm
def test_real_jobs_that_die_before_they_connect_end_the_run(real):
    import dask.config

    with (
        dask.config.set({"jobqueue.slurm.job-script-prologue": ["exit 1"]}),
        pytest.raises(InputError, match=r"of 3 tries.* ended before its worker connected"),
    ):
        list(run_tasks(print, "a", Cluster(slurm=True)))
