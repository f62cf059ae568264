"""Slurm on loopback: private munged, slurmctld and slurmd, with one node that is this machine."""

import contextlib
import getpass
import os
import secrets
import socket
import subprocess
import tempfile
from pathlib import Path

import pytest
from scenes import wait_until

_CONFIGURATION = """\
ClusterName=test
SlurmctldHost={host}({address})
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/munge
AuthInfo=socket={home}/munge.socket
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
MailProg=/bin/true
MpiDefault=none
ProctrackType=proctrack/pgid
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
KillWait=2
ReturnToService=2
NodeName={host} NodeAddr={address} CPUs=8 RealMemory=64000
PartitionName=main Nodes={host} Default=YES State=UP
"""


class Slurm:
    """Slurm's commands, which the environment points at the private daemons."""

    def __call__(self, *command, **options):
        return subprocess.check_output(list(map(str, command)), text=True, **options).strip()

    def jobs(self, states="PENDING,RUNNING"):
        return self("squeue", "--noheader", "--format=%A", f"--states={states}").split()

    def clear(self):
        self("scancel", "--full", "--signal=KILL", f"--user={os.getuid()}")
        self("scancel", f"--user={os.getuid()}")
        wait_until(lambda: not self.jobs("PENDING,RUNNING,COMPLETING"), 30)


def serve(require_program):
    """Start the daemons, and point this process and its children at them and at nothing else."""
    host = socket.gethostname().partition(".")[0]
    # Slurm listens either on every interface, or on the address of the host's name.
    address = socket.gethostbyname(socket.gethostname())
    if not address.startswith("127."):
        give_up = pytest.fail if os.environ.get("CI") else pytest.skip
        give_up(f"Slurm would listen on {address}: map {host} to 127.0.0.1 in /etc/hosts")
    with contextlib.ExitStack() as stack:
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        patch.setenv("PATH", f"{os.environ['PATH']}:/usr/sbin")
        for name in [name for name in os.environ if name.startswith(("SLURM_", "SBATCH_"))]:
            patch.delenv(name)
        for program in ("munged", "slurmctld", "slurmd", "sbatch"):
            require_program(program)
        # Not pytest's folder, whose path can be too long for a socket.
        home = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        facts = {"host": host, "address": address, "user": getpass.getuser(), "home": home}
        (home / "slurm.conf").write_text(_CONFIGURATION.format(ports=_free_ports(), **facts))
        patch.setenv("SLURM_CONF", str(home / "slurm.conf"))
        (home / "munge.key").touch(0o600)
        (home / "munge.key").write_bytes(secrets.token_bytes(128))
        (home / "state").mkdir()
        (home / "spool").mkdir()

        def start(*command):
            log = stack.enter_context((home / f"{command[0]}.log").open("w"))
            daemon = stack.enter_context(subprocess.Popen(command, stdout=log, stderr=log))
            stack.callback(daemon.terminate)

        files = [f"--{kind}-file={home}/munge.{kind}" for kind in ("key", "pid", "seed")]
        start("munged", "--foreground", "--force", f"--socket={home}/munge.socket", *files)
        wait_until((home / "munge.socket").exists, 30)
        start("slurmctld", "-D")
        start("slurmd", "-D", "-N", host)
        slurm = Slurm()
        wait_until(lambda: slurm("sinfo", "--noheader", "--format=%T") == "idle", 30)
        stack.callback(slurm.clear)
        yield slurm


def _free_ports():
    with socket.socket() as first, socket.socket() as second:
        for end in (first, second):
            end.bind(("127.0.0.1", 0))
        return first.getsockname()[1], second.getsockname()[1]
