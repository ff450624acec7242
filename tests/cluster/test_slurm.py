"""The shipped batch scripts under a real one-node Slurm, which listens on loopback only."""

import json
import os
import shlex
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

from sympim_mpi.storage.folder import list_checkpoints

LAUNCH = Path(__file__).parents[2] / "launch"

CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthType=auth/munge
AuthInfo=socket={home}/munge.socket
SlurmUser=root
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0
ReturnToService=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 State=UNKNOWN
PartitionName=debug Nodes=ALL Default=YES MaxTime=INFINITE State=UP
"""


def free_ports():
    with socket.create_server(("127.0.0.1", 0)) as one, socket.create_server(("127.0.0.1", 0)) as other:
        return one.getsockname()[1], other.getsockname()[1]


class Slurm:
    def __init__(self, home):
        self.home = home
        # Without what MPI has added to this process's own environment. Jobs share their work as those of `mpirun` do.
        self.environment = {**os.environ, "SLURM_CONF": str(home / "slurm.conf"), "SYMPIM_MPI_SHARE": "split"}

    def __call__(self, *command, check=True, **variables):
        environment = {**self.environment, **variables}
        words = list(map(str, command))
        result = subprocess.run(words, env=environment, cwd=self.home, capture_output=True, text=True, timeout=90)
        assert not (check and result.returncode), result.stdout + result.stderr
        return result.stdout.strip()

    def submit(self, script, *arguments, options=(), venv=sys.prefix, plugin="pmix"):
        command = [
            "sbatch",
            "--parsable",
            "--ntasks=2",
            "--output=%j.log",
            *options,
            LAUNCH / script,
            *arguments,
        ]
        return self(*command, VENV=str(venv), MPI_PLUGIN=plugin)

    def shows(self, job, *fields):
        return set(fields) <= set(self("scontrol", "show", "job", job).split())

    def wait_until(self, condition):
        deadline = time.monotonic() + 180
        while not condition():
            if time.monotonic() > deadline:
                logs = (f"{log.name}:\n{log.read_text()[-3000:]}" for log in self.home.glob("*.log"))
                pytest.fail("\n".join([self("scontrol", "show", "job", check=False), *logs]))
            time.sleep(0.2)

    def release(self, job):
        """Slurm holds a requeued job back for two minutes. Within the same second, it would fail to start."""
        self("scontrol", "update", f"JobId={job}", "TimeLimit=60", "StartTime=now+3")


@pytest.fixture(scope="module")
def slurm(mpich_python):
    with ExitStack() as cleanup:
        home = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        home.chmod(0o755)
        host = socket.gethostname().partition(".")[0]
        (home / "slurm.conf").write_text(CONFIGURATION.format(home=home, host=host, ports=free_ports()))
        (home / "munge.key").touch(0o600)
        (home / "munge.key").write_bytes(os.urandom(128))
        slurm = Slurm(home)

        def start(name, *options):
            log = cleanup.enter_context((home / f"{name}.log").open("w"))
            daemon = subprocess.Popen([f"/usr/sbin/{name}", *options], env=slurm.environment, stdout=log, stderr=log)
            cleanup.callback(daemon.wait, 60)
            cleanup.callback(daemon.terminate)

        files = (f"--{kind}-file={home}/munge.{kind}" for kind in ("key", "pid", "seed"))
        start("munged", "--foreground", "--force", f"--socket={home}/munge.socket", *files)
        slurm.wait_until((home / "munge.socket").exists)
        start("slurmctld", "-D")
        start("slurmd", "-D")
        slurm.wait_until(lambda: slurm("sinfo", "--noheader", "--format=%t", check=False) == "idle")
        yield slurm
        slurm("scancel", "--partition=debug")
        slurm.wait_until(lambda: not slurm("squeue", "--noheader"))


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


def signal_and_see_requeued(slurm, job, folder, deck, cause):
    """Then give the endless deck an end, which the job finds when it comes back."""
    slurm.wait_until((folder / ".journal-steps.f64").exists)
    if cause == "scancel":
        slurm("scancel", "--signal=USR1", job)
    else:
        # The script asks for its signal five minutes ahead, which is now.
        slurm("scontrol", "update", f"JobId={job}", "TimeLimit=5")
    slurm.wait_until(lambda: slurm.shows(job, "JobState=PENDING", "Restarts=1"))
    assert summary_of(folder)["status"] == "stopped"
    end = summary_of(folder)["steps"] + 500
    deck.write_text(deck.read_text().replace("run = {", f"run = {{ max_steps = {end},"))
    slurm.release(job)
    slurm.wait_until(lambda: slurm.shows(job, "JobState=COMPLETED", "Restarts=1", "ExitCode=0:0"))


@pytest.mark.parametrize(("plugin", "cause"), [("pmix", "time limit"), ("pmi2", "scancel")])
def test_a_signalled_job_requeues_itself_and_gives_the_unbroken_result(
    slurm, plugin, cause, mpirun, mpich_python, tmp_path, endless_deck, assert_same_results
):
    python = mpich_python if plugin == "pmi2" else Path(sys.executable)
    job = slurm.submit("slurm.sbatch", endless_deck, tmp_path / "my run", venv=python.parents[1], plugin=plugin)
    signal_and_see_requeued(slurm, job, tmp_path / "my run", endless_deck, cause)
    assert summary_of(tmp_path / "my run")["ranks"] == 2
    assert mpirun("run", endless_deck, "--output", "unbroken", python=python).returncode == 0
    assert_same_results(tmp_path / "my run", tmp_path / "unbroken")


def test_an_array_runs_each_value_that_is_listed(slurm, tmp_path, endless_deck):
    arguments = (endless_deck, tmp_path / "scan", "beam.train.count", "1", "4")
    job = slurm.submit("slurm-scan.sbatch", *arguments, options=["--array=0-1"])
    slurm.wait_until(lambda: all(slurm.shows(f"{job}_{task}", "JobState=COMPLETED", "Restarts=0") for task in (0, 1)))
    short, long = (summary_of(tmp_path / f"scan/cases/{case}") for case in (0, 1))
    assert (short["status"], long["status"], long["ranks"]) == ("finished", "finished", 2)
    assert short["steps"] < long["steps"]


def test_a_signalled_task_of_a_scan_requeues_itself_and_the_next_takes_over_its_case(slurm, tmp_path, endless_deck):
    def newest_step():
        return max(list_checkpoints(tmp_path / "scan/cases/1/checkpoints"), default=0)

    flags = ["--vary", "beam.train.count=3,100000000", "--set", "checkpoint.every_steps=5000"]
    # The node has room for one task at a time.
    job = slurm.submit("slurm-scan.sbatch", endless_deck, tmp_path / "scan", *flags, options=["--array=0-1"])
    slurm.wait_until(lambda: newest_step() and (tmp_path / "scan/rows/0.json").exists())
    slurm("scancel", "--signal=USR1", f"{job}_0")
    slurm.wait_until(lambda: slurm.shows(f"{job}_0", "JobState=PENDING", "Restarts=1"))
    slurm("scancel", f"{job}_0")

    handed_over = newest_step()
    slurm.wait_until(lambda: newest_step() > handed_over)
    slurm("scancel", f"{job}_1")
    slurm.wait_until(lambda: slurm.shows(f"{job}_1", "JobState=CANCELLED", "Restarts=0"))
    assert [summary_of(tmp_path / f"scan/cases/{case}")["status"] for case in (0, 1)] == ["finished", "stopped"]


def test_a_command_runs_alone_in_the_shell_of_srun(slurm, tmp_path, endless_deck):
    command = [sys.executable, "-m", "sympim_mpi", "run", endless_deck, "--set", "run.max_steps=50", "--output"]
    # Only the first task has the terminal. The shells of the others read no command, and end.
    typed = '((SLURM_PROCID)) || { echo "tasks: $SLURM_STEP_NUM_TASKS"; "$@"; }'
    shell = ["srun", "--pty", "--ntasks=2", "--mpi=none", "bash", "-c", typed, "-", *command, tmp_path / "run"]
    # `script` gives srun the terminal that it needs.
    printed = slurm("script", "--quiet", "--return", "--command", shlex.join(map(str, shell)), os.devnull)
    assert "tasks: 2" in printed
    assert (summary_of(tmp_path / "run")["status"], summary_of(tmp_path / "run")["ranks"]) == ("finished", 1)


def test_a_cancelled_job_leaves_a_checkpoint_and_does_not_come_back(slurm, tmp_path, endless_deck):
    job = slurm.submit("slurm.sbatch", endless_deck, tmp_path / "run")
    slurm.wait_until((tmp_path / "run/.journal-steps.f64").exists)
    slurm("scancel", job)
    slurm.wait_until(lambda: slurm.shows(job, "JobState=CANCELLED", "Restarts=0"))
    assert summary_of(tmp_path / "run")["status"] == "stopped"
