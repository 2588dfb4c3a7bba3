"""A real SLURM of one node, with its own key and state, that listens on loopback only.

It needs root and Debian's slurm-wlm and munge, and touches no cluster that the machine belongs to.
"""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

PROGRAMS = "munged", "slurmctld", "slurmd", "sbatch", "squeue", "scancel", "sinfo", "scontrol"
CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket={top}/munge
SlurmUser=root
StateSaveLocation={top}/state
SlurmdSpoolDir={top}/spool
SlurmctldPidFile={top}/slurmctld.pid
SlurmdPidFile={top}/slurmd.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0,bf_interval=1
MpiDefault=none
MailProg=/bin/true
KillWait=5
NodeName=node NodeHostname={host} NodeAddr=127.0.0.1 CPUs=8 RealMemory=64000
PartitionName=long Nodes=node Default=YES MaxTime=1-0
PartitionName=short Nodes=node MaxTime=30
PartitionName=narrow Nodes=node MaxCPUsPerNode=2
PartitionName=down Nodes=node State=DOWN
PartitionName=closed Nodes=node State=DRAIN
"""


def obstacle():
    """Why it cannot run here, if so."""
    if not all(map(shutil.which, PROGRAMS)):
        return "slurm-wlm and munge are not installed"
    if os.geteuid():
        return "only root can run slurmd"
    # The daemons can be confined to one address only: that of the machine's own name.
    if socket.gethostbyname(socket.gethostname()) != "127.0.0.1":
        return "the name of this machine is not 127.0.0.1, so SLURM would listen on a network"
    return None


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.1)


def _free_ports():
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        return a.getsockname()[1], b.getsockname()[1]


@contextmanager
def running():
    """Yield the path for SLURM_CONF, and the daemons' processes."""
    with ExitStack() as stack:
        top = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        top.chmod(0o755)  # munged insists
        (top / "key").touch(0o600)
        (top / "key").write_bytes(os.urandom(128))
        host = socket.gethostname().partition(".")[0]
        configuration = top / "slurm.conf"
        configuration.write_text(CONFIGURATION.format(top=top, host=host, ports=_free_ports()))
        options = {"env": os.environ | {"SLURM_CONF": str(configuration)}, "cwd": top}
        daemons = []

        def start(*command):
            log = stack.enter_context(open(top / f"{command[0]}.log", "w"))
            daemons.append(subprocess.Popen(command, stdout=log, stderr=log, **options))
            stack.callback(daemons[-1].wait)
            stack.callback(daemons[-1].terminate)

        def ask(*command):
            return subprocess.run(command, capture_output=True, text=True, **options).stdout

        own = (f"--{name}-file={top}/{name}" for name in ("key", "pid", "seed"))
        start("munged", "--foreground", f"--socket={top}/munge", *own)
        wait_until((top / "munge").exists)
        start("slurmctld", "-D")
        start("slurmd", "-D", "-N", "node")
        wait_until(lambda: "State=IDLE " in ask("scontrol", "show", "node"))
        try:
            yield configuration, daemons
        finally:
            ask("scancel", "--user=root")
            wait_until(lambda: not ask("squeue", "--all", "--noheader"))
