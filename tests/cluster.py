"""A private SLURM cluster of this one computer, on loopback."""

import getpass
import os
import secrets
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch")
CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket={home}/munge.socket
SlurmUser={user}
SlurmdUser={user}
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
JobAcctGatherType=jobacct_gather/linux
JobAcctGatherParams=OverMemoryKill
JobAcctGatherFrequency=1
SchedulerParameters=batch_sched_delay=0,sched_interval=1,sched_min_interval=0
SlurmdParameters=config_overrides
MinJobAge=3600
KillWait=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=all Nodes=ALL Default=YES MaxTime=600
"""


def find_program(name):
    return shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")


def ask(*command):
    return subprocess.run(list(map(str, command)), capture_output=True, text=True).stdout


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (answer := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.1)
    return answer


def queue_is_empty():
    return not ask("squeue", "--noheader")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@contextmanager
def private_cluster(patch):
    """Start the daemons, and point SLURM's commands at them through the monkeypatch."""
    with ExitStack() as stack:
        # Not under pytest's folder: munge wants a short path that all may enter.
        home = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        home.chmod(0o755)

        def start(name, *flags):
            log = stack.enter_context((home / f"{name}.out").open("w"))
            daemon = subprocess.Popen([find_program(name), *flags], stdout=log, stderr=log)
            stack.enter_context(daemon)
            stack.callback(daemon.terminate)

        (home / "munge.key").write_bytes(secrets.token_bytes(128))
        (home / "munge.key").chmod(0o600)
        files = (f"--{kind}-file={home}/munge.{kind}" for kind in ("key", "pid", "seed"))
        start("munged", "--foreground", f"--socket={home}/munge.socket", *files)
        wait_until((home / "munge.socket").exists)

        host, ports = socket.gethostname().partition(".")[0], (free_port(), free_port())
        text = CONFIGURATION.format(home=home, host=host, ports=ports, user=getpass.getuser())
        (home / "slurm.conf").write_text(text)
        patch.setenv("SLURM_CONF", str(home / "slurm.conf"))
        start("slurmctld", "-D")
        start("slurmd", "-D")
        wait_until(lambda: ask("sinfo", "--noheader", "--format=%T").strip() == "idle")
        try:
            yield
        finally:
            ask("scancel", "--partition=all")
            wait_until(queue_is_empty)
