"""Dask workers as SLURM jobs. dask-jobqueue writes the script, and we watch the jobs: it would
wait for ever for one that was refused, can never start, or died before its worker connected."""

import os
import re
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import count
from typing import Any

from connectofilter.runtime import slurm_answers as answers
from connectofilter.runtime.errors import InputError
from connectofilter.runtime.messages import announce, warn
from connectofilter.runtime.signals import uninterrupted

NAME = "connectofilter"
QUEUE_INTERVAL_S = 10.0  # sites ask that squeue is not called more often
FIRST_LOOK_S = 3.0  # time for the scheduler to give a new job its reason
LOST_AFTER_S = 15.0  # Dask's nanny restarts a crashed worker well within this
MIN_ATTEMPTS = 3  # one bad node is no reason to give up
COMMAND_TIMEOUT_S = 120

# Each directive of ours, with the options and the variables of sbatch that would override it.
_RIVALS = {
    "--mem=": ("--mem", "--mem-per-cpu", "SBATCH_MEM_PER_NODE", "SBATCH_MEM_PER_CPU"),
    "--cpus-per-task=": ("-c", "--cpus-per-task"),
    "-n ": ("-n", "--ntasks"),
    "-t ": ("-t", "--time", "SBATCH_TIMELIMIT"),
    "-p ": ("-p", "--partition", "SBATCH_PARTITION"),
}
# The user's habits for the shell. They filter even jobs that are named, or make sbatch wait.
_HABITS = "SQUEUE_", "SCANCEL_", "SACCT_", "SINFO_", "SBATCH_ARRAY_INX", "SBATCH_WAIT"


def cluster_class() -> Any:
    """`SLURMCluster`, without the handler that its import sets, which ends Ctrl-C in success."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        from dask_jobqueue import SLURMCluster
    except SystemExit:  # that handler, within the import
        raise KeyboardInterrupt from None
    finally:
        if handler is not None and signal.getsignal(signal.SIGINT) is not handler:
            signal.signal(signal.SIGINT, handler)
    return SLURMCluster


def job_settings(threads: int, memory: int, queue: str | None, walltime: str) -> dict[str, Any]:
    """Keywords of `SLURMCluster` for one worker a job, whatever the site's jobqueue.yaml says."""
    from dask_jobqueue.slurm import slurm_format_bytes_ceil

    rivals = _rivals(queue)
    directives = _site("job-extra-directives") or _site("job-extra")
    directives = [text for text in directives if _option(text) not in rivals]
    # One task at a time, which checks its own need of memory. The last of a flag counts.
    worker = "--nworkers 1 --nthreads 1 --memory-limit 0"
    return {
        "job_name": NAME,
        "cores": 1,
        "processes": 1,
        "job_cpu": threads,
        "memory": memory,
        "job_mem": slurm_format_bytes_ceil(memory),
        "queue": queue,
        "walltime": walltime,
        "job_extra_directives": directives or [f"-J {NAME}"],  # empty means the site's
        "worker_extra_args": [*(_site("worker-extra-args") or _site("extra")), worker],
    }


def _site(key: str) -> list[str]:
    import dask.config

    return list(dask.config.get(f"jobqueue.slurm.{key}", None) or ())


def _rivals(queue: str | None) -> set[str]:
    """A site that skips one of our directives cannot take it, and keeps its own."""
    skipped = (_site("job-directives-skip") or _site("header-skip")) + ([] if queue else ["-p "])
    ours = (key for key in _RIVALS if not any(skip in f"#SBATCH {key}" for skip in skipped))
    return {name for key in ours for name in _RIVALS[key]}


def _option(directive: str) -> str:
    match = re.match(r"--[\w-]+|-\w", directive.strip())
    return match[0] if match else ""


@contextmanager
def supervise(pool: Any, size: int, queue: str | None) -> Iterator[Callable[[], None]]:
    """Yield a function to call often, which keeps `size` jobs for the scheduler of `pool`."""
    from distributed import SchedulerPlugin

    arrived: list[str] = []

    class Arrivals(SchedulerPlugin):  # a worker may come and go between two calls
        def add_worker(self, scheduler: Any, worker: str) -> None:
            arrived.append(str(scheduler.workers[worker].name))

    async def roll_call() -> set[str]:  # in the scheduler's own thread
        names = {*arrived, *(str(worker.name) for worker in pool.scheduler.workers.values())}
        arrived.clear()
        return names

    def script(name: str) -> str:
        address = getattr(pool.scheduler, "contact_address", None) or pool.scheduler_address
        return str(pool.job_cls(address, name, **pool.new_spec["options"]).job_script())

    pool.scheduler.add_plugin(Arrivals())
    with closing(_Fleet(script, size, queue)) as fleet:
        fleet.check()
        yield lambda: fleet.tend(pool.sync(roll_call))


@dataclass
class _Job:
    id: str
    seen: float | None = None  # when its worker was last connected
    reason: str = ""  # why it waits, as squeue last said


class _Fleet:
    """Keeps `size` jobs in the queue or at work. `script(name)` starts a worker of that name."""

    def __init__(self, script: Callable[[str], str], size: int, queue: str | None) -> None:
        self._script, self._size = script, size
        rivals = _rivals(queue)
        self._environment = {
            key: text
            for key, text in os.environ.items()
            if key not in rivals and not key.startswith(_HABITS)
        }
        self._names = (f"{NAME}-{number}" for number in count())
        self._jobs: dict[str, _Job] = {}
        self._ended: list[str] = []  # by the queue's word alone, so they are cancelled too
        self._failures: list[str] = []  # since a worker last came or went
        self._next_look = time.monotonic() + min(FIRST_LOOK_S, QUEUE_INTERVAL_S)
        self._told_of_outage = False

    def check(self) -> None:
        """Ask SLURM whether it would take the job."""
        trial = self._run("sbatch", "--test-only", stdin=self._script("trial"))
        if trial.returncode:
            # Only a real job tells a request that is too large from nodes that are drained.
            said = self._submit() if answers.NO_SUCH_NODE in trial.stderr else trial.stderr
            if said is not None:
                raise answers.refusal(said)

    def tend(self, connected: Collection[str]) -> None:
        """Replace the jobs that have ended. Give up once none is left and none will start."""
        now = time.monotonic()
        for name, job in list(self._jobs.items()):
            if name in connected:
                if job.seen is None:
                    self._failures.clear()
                job.seen = now
            elif job.seen is not None and now - job.seen > LOST_AFTER_S:  # as at the walltime
                self._run("scancel", job.id)
                del self._jobs[name]
                self._failures.clear()
        if now >= self._next_look:
            self._next_look = now + QUEUE_INTERVAL_S
            self._look_at_the_queue()
            if not connected:
                self._require_hope()
        attempts = max(MIN_ATTEMPTS, self._size)
        while len(self._jobs) < self._size and len(self._failures) < attempts:
            if (said := self._submit()) is not None:
                self._fail(f"sbatch refused a job ({' '.join(said.split())})")
                if len(self._failures) == attempts and not self._jobs and not connected:
                    raise answers.refusal(said)
        if not self._jobs and not connected:
            cause = f"no worker could be started; of {len(self._failures)} tries, the last: "
            cure = (
                "Read the job's log. The nodes need this installation, and a way to this machine: "
                "set `interface` in jobqueue.yaml."
            )
            raise InputError("--slurm", cause + self._failures[-1], cure)

    def close(self) -> None:
        with uninterrupted():
            ids = [*(job.id for job in self._jobs.values()), *self._ended]
            if ids and self._run("scancel", *ids).returncode:
                warn(f"SLURM may not have cancelled the jobs. Run: scancel {' '.join(ids)}")

    def _submit(self) -> str | None:
        """Add a job, or return what sbatch said against it."""
        name = next(self._names)
        # A job whose number we miss would stay in the queue.
        with tempfile.NamedTemporaryFile("w", suffix=".sh") as file, uninterrupted():
            file.write(self._script(name))
            file.flush()
            done = self._run("sbatch", file.name)
            # A site's filter may print lines of its own first; --parsable prints the number alone.
            match = re.search(r"(?m)(?:batch job |^(?=\d+(?:;|$)))(\d+)", done.stdout)
            if done.returncode or not match:
                return done.stderr or done.stdout
            self._jobs[name] = _Job(match[1])
        return None

    def _look_at_the_queue(self) -> None:
        waiting = {job.id: name for name, job in self._jobs.items() if job.seen is None}
        if not waiting:
            return
        asked = self._run("squeue", "--noheader", "--format=%i %r", f"--jobs={','.join(waiting)}")
        if asked.returncode and "Invalid job id" not in asked.stderr:  # that means: long gone
            warn("squeue does not answer, so a job that dies before it connects may go unnoticed.")
            return
        reasons = dict(line.strip().partition(" ")[::2] for line in asked.stdout.splitlines())
        for job_id, name in waiting.items():
            if reasons.get(job_id) in (None, answers.FAILED_TO_LAUNCH):
                del self._jobs[name]
                self._ended.append(job_id)
                self._fail(f"job {job_id} ended before its worker connected{self._state(job_id)}")
            else:
                self._jobs[name].reason = reasons[job_id]
                self._tell(reasons[job_id])

    def _tell(self, reason: str) -> None:
        if answers.is_out_of_service(reason):
            if not self._told_of_outage:
                warn(
                    f"SLURM's nodes are down, drained or reserved ({reason}). The jobs wait for "
                    "them; `sinfo -R` says why."
                )
            self._told_of_outage = True
        elif reason not in ("", "None"):
            announce(f"Waiting for SLURM to start a job: {reason}")

    def _require_hope(self) -> None:
        """Stop if every job waits for a reason that will not pass."""
        jobs = list(self._jobs.values())
        cures = [job.seen is None and answers.cure_for_waiting(job.reason) for job in jobs]
        if not (jobs and all(cures)):
            return
        job, cure, detail = jobs[0], str(cures[0]), ""
        if job.reason in answers.PARTITION_LIMITS:
            asked = self._run("squeue", "--noheader", "--format=%P|%l", f"--jobs={job.id}")
            if asked.returncode:
                return
            partitions, _, walltime = asked.stdout.strip().partition("|")
            limits = self._time_limits(partitions) if walltime else []
            longest = max(limits, key=answers.seconds, default="")
            if answers.seconds(walltime) > answers.seconds(longest):
                detail = f": it asks for {walltime}, and {partitions} allows {longest}"
                cure = answers.SHORTER
            elif "," in partitions:  # the reason is of one of them, and another may take the job
                return
        raise InputError("--slurm", f"SLURM will never start the job ({job.reason}{detail})", cure)

    def _time_limits(self, partitions: str) -> list[str]:
        options = "--noheader", "--format=%l", f"--partition={partitions}"
        return self._run("sinfo", *options).stdout.split()

    def _state(self, job_id: str) -> str:
        asked = self._run("sacct", "--noheader", "-X", "-P", "--format=State", f"--jobs={job_id}")
        return f" ({asked.stdout.split()[0]})" if asked.stdout.strip() else ""

    def _fail(self, reason: str) -> None:
        self._failures.append(reason)
        warn(f"SLURM: {reason}.")

    def _run(self, *command: str, stdin: str = "") -> subprocess.CompletedProcess[str]:
        try:
            return subprocess.run(
                command,
                input=stdin,
                capture_output=True,
                errors="replace",
                start_new_session=True,  # beyond the reach of the terminal's Ctrl-C
                env=self._environment,
                timeout=COMMAND_TIMEOUT_S,
            )
        except (OSError, subprocess.TimeoutExpired) as error:
            return subprocess.CompletedProcess(command, 1, "", str(error))
