"""The command on two nodes: network namespaces that are joined to each other by one link, and to nothing else."""

import csv
import json
import os
import shutil
import signal
import subprocess
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest
from numpy._core._multiarray_umath import __cpu_dispatch__

from tests.convoy_cases import RING

# The launcher's way to a node. It is called as ssh is, and gives the node its own name and its own shared memory.
REMOTE_SHELL = """#!/bin/bash
while [[ $1 == -* ]]; do shift; done
node=$1
shift
exec ip netns exec "$node" unshare --uts --ipc bash -c "hostname $node && exec $*"
"""
# Without fused multiply-add and wide vectors, in the kernel, NumPy and the C library. It rounds differently.
OLD_PROCESSOR = {
    "NUMBA_CPU_NAME": "generic",
    "NPY_DISABLE_CPU_FEATURES": " ".join(__cpu_dispatch__),
    "GLIBC_TUNABLES": "glibc.cpu.hwcaps=-FMA,-FMA4,-AVX2",
}
ALLREDUCES = """
import array, sys
from mpi4py import MPI
for _ in range(int(sys.argv[1])):
    MPI.COMM_WORLD.Allreduce(MPI.IN_PLACE, array.array("d", range(8)))
"""
OFF_AXIS = ["--set", "beam.offset_x=3 mm", "--set", "beam.offset_y=1 mm"]


def ip(*words):
    return subprocess.run(["ip", *words], capture_output=True, text=True, check=True).stdout


@pytest.fixture(scope="module")
def network(mpich_python):
    """The names of the two nodes."""
    addresses = {f"sympim-{os.getpid()}-{number}": f"192.0.2.{number}" for number in (1, 2)}
    first, second = addresses
    hosts = "127.0.0.1 localhost\n" + "".join(f"{address} {node}\n" for node, address in addresses.items())
    with ExitStack() as cleanup:
        try:
            for node in addresses:
                ip("netns", "add", node)
                cleanup.callback(ip, "netns", "delete", node)
                settings = Path("/etc/netns", node)
                settings.mkdir(parents=True)
                cleanup.callback(shutil.rmtree, settings)
                (settings / "hosts").write_text(hosts)
            ip("-n", first, "link", "add", "eth0", "type", "veth", "peer", "name", "eth0", "netns", second)
            for node, address in addresses.items():
                ip("-n", node, "address", "add", f"{address}/24", "dev", "eth0")
                ip("-n", node, "link", "set", "lo", "up")
                ip("-n", node, "link", "set", "eth0", "up")
                ip("netns", "exec", node, "unshare", "--uts", "--ipc", "true")
        except (OSError, subprocess.CalledProcessError) as error:
            pytest.fail(
                "Network namespaces cannot be made here, so nothing was tested on two nodes. These tests need "
                f"iproute2, and root with the right to make namespaces. The cause: {getattr(error, 'stderr', error)}",
                pytrace=False,
            )
        yield first, second


class Nodes:
    """Runs the command with one rank on each node, or alone."""

    def __init__(self, names, launcher, python):
        self.names, self.launcher, self.python = names, launcher, python
        self.shell = launcher.folder / "remote-shell"
        self.shell.write_text(REMOTE_SHELL)
        self.shell.chmod(0o755)

    def start(self, *arguments, variables=({}, {}), program=("-m", "sympim_mpi")):
        """Each node may have environment variables of its own."""
        first, second = (
            ["-n", 1, "env", *map("=".join, own.items()), self.python, *program, *arguments] for own in variables
        )
        # The launcher runs on the first node, so that its own traffic takes the link too.
        on_first_node = ["netns", "exec", self.names[0], "unshare", "--uts", "--ipc"]
        named = ["bash", "-c", 'hostname "$0" && exec "$@"', self.names[0]]
        mpirun = [self.python.with_name("mpirun"), "-launcher", "ssh", "-launcher-exec", self.shell]
        command = [*on_first_node, *named, *mpirun, "-hosts", ",".join(self.names), *first, ":", *second]
        # Left to choose its own transport, MPI sometimes fails to start.
        return self.launcher.start(
            *command, python="ip", ranks=None, env={"UCX_TLS": "tcp,self", "UCX_NET_DEVICES": "eth0"}
        )

    def both(self, *arguments, status=0, **options):
        result = self.start(*arguments, **options).wait(900)
        assert result.returncode == status, result.stdout + result.stderr
        return result

    def alone(self, *arguments, status=0):
        result = self.launcher(*arguments, ranks=None, python=self.python, timeout=600)
        assert result.returncode == status, result.stdout + result.stderr

    def rank_on(self, number):
        """The process id of the rank on that node."""
        (pid,) = (
            int(pid)
            for pid in ip("netns", "pids", self.names[number]).split()
            if Path("/proc", pid, "exe").resolve() == self.python.resolve()
        )
        return pid

    def set_link(self, state):
        ip("-n", self.names[1], "link", "set", "eth0", state)

    def segments_sent(self):
        """How many TCP segments with data the second node has sent so far."""
        names, values = ip("netns", "exec", self.names[1], "cat", "/proc/net/netstat").splitlines()[:2]
        return int(values.split()[names.split().index("TCPOrigDataSent")])


@pytest.fixture
def nodes(network, mpirun, mpich_python):
    nodes = Nodes(network, mpirun, mpich_python)
    yield nodes
    nodes.set_link("up")


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


def newest_step(folder):
    return max((int(path.stem.removeprefix("step-")) for path in folder.glob("checkpoints/step-*.h5")), default=0)


def being_written(folder):
    return any(folder.glob("checkpoints/*.partial"))


def test_two_nodes_agree_with_one_rank_and_each_continues_the_others_checkpoint(
    nodes, tmp_path, endless_deck, assert_same_results
):
    run = ["run", endless_deck, *OFF_AXIS, "--set", "run.max_steps=400", "--output"]
    nodes.alone(*run, "one rank")
    nodes.both(*run, "two nodes")
    assert summary_of(tmp_path / "two nodes")["particles_per_rank"] == [44, 44]  # of eight bunches

    nodes.both(*run, "two then one", "--stop-after", 290, status=75)
    nodes.alone("restart", "two then one")
    nodes.alone(*run, "one then two", "--stop-after", 290, status=75)
    nodes.both("restart", "one then two")
    for name, ranks in (("two nodes", 2), ("two then one", 1), ("one then two", 2)):
        assert summary_of(tmp_path / name)["ranks"] == ranks
        assert_same_results(tmp_path / name, tmp_path / "one rank", within=1e-11)


@pytest.mark.parametrize("way", ["whole", "split"])
def test_a_ring_on_two_nodes_goes_on_on_another_number_of_ranks(nodes, tmp_path, assert_same_results, way):
    (tmp_path / "ring.toml").write_text(RING)
    run = ["run", "ring.toml", "--set", "ring.turns=40", "--output"]
    sharing = [{"SYMPIM_MPI_SHARE": way}] * 2
    nodes.alone(*run, "one rank")
    # Each stop is in the middle of a turn.
    nodes.both(*run, "two then one", "--stop-after", 209, status=75, variables=sharing)
    stopped = summary_of(tmp_path / "two then one")
    assert (stopped["timing"]["sharing"], stopped["particles_per_rank"]) == (f"{way} bunches", [66, 66])
    nodes.alone("restart", "two then one")
    nodes.alone(*run, "one then two", "--stop-after", 209, status=75)
    nodes.both("restart", "one then two", variables=sharing)
    for name, ranks in (("two then one", 1), ("one then two", 2)):
        assert summary_of(tmp_path / name)["ranks"] == ranks
        assert_same_results(tmp_path / name, tmp_path / "one rank", within=1e-9)


def test_a_step_sends_as_much_over_the_link_as_one_allreduce(nodes, endless_deck):
    def segments(*arguments, **options):
        before = nodes.segments_sent()
        nodes.both(*arguments, **options)
        return nodes.segments_sent() - before

    def of_steps(count):
        settings = ["--set", f"run.max_steps={count}", "--set", "output.every_steps=1e6"]
        return segments("run", endless_deck, *settings, "--output", count)

    def of_allreduces(count):
        return segments(count, program=("-c", ALLREDUCES))

    # The differences leave out what is sent to start and to end a job.
    each_step = (of_steps(1200) - of_steps(200)) / (of_allreduces(1200) - of_allreduces(200))
    print(f"A step sends as many segments as {each_step:.2f} Allreduces do.")
    # A few more are sent for each bunch that enters or leaves, and to look for a request to stop.
    assert 0.95 < each_step < 1.3


def test_nodes_may_have_empty_caches_of_their_own_and_different_processors(
    nodes, tmp_path, endless_deck, assert_same_results
):
    caches = [tmp_path / "cache-1", tmp_path / "cache-2"]
    variables = [{"XDG_CACHE_HOME": str(cache), "NUMBA_CACHE_DIR": ""} for cache in caches]
    variables[1] |= OLD_PROCESSOR
    run = ["run", endless_deck, *OFF_AXIS, "--set", "run.max_steps=600", "--set", "checkpoint.every_steps=100"]
    nodes.both(*run, "--output", "mixed", "--stop-after", 350, status=75, variables=variables)
    # The next job gets the same nodes in the other order.
    nodes.both("restart", "mixed", variables=variables[::-1])
    nodes.alone(*run, "--output", "one rank")
    assert_same_results(tmp_path / "mixed", tmp_path / "one rank", within=1e-11)
    compiled = [[path.relative_to(cache) for path in cache.rglob("*.nbc")] for cache in caches]
    assert all(compiled)
    assert [any("generic" in str(path) for path in paths) for paths in compiled] == [False, True]


@pytest.mark.parametrize("ranks_per_case", [1, 2])
def test_a_scan_finishes_with_the_table_of_one_rank(nodes, tmp_path, endless_deck, ranks_per_case):
    def table(name):
        with (tmp_path / name / "scan.csv").open(newline="") as file:
            return list(csv.DictReader(file))

    scan = ["scan", endless_deck, *OFF_AXIS, "--set", "beam.train.count=2", "--vary", "beam.charge=1nC,2nC,3nC"]
    nodes.alone(*scan, "--output", "one rank")
    nodes.both(*scan, "--output", "two nodes", "--ranks-per-case", ranks_per_case)
    assert [row["status"] for row in table("two nodes")] == ["finished"] * 3
    found, expected = ([float(row["energy_gain_eV"]) for row in table(name)] for name in ("two nodes", "one rank"))
    assert found == pytest.approx(expected, rel=1e-11, abs=0)
    assert len(set(found)) == 3
    assert summary_of(tmp_path / "two nodes/cases/0")["ranks"] == ranks_per_case


def freeze(job, ranks, moment):
    """Hold the ranks still at a moment when the condition is true."""
    while True:
        job.wait_until(moment)
        for pid in ranks:
            os.kill(pid, signal.SIGSTOP)
        time.sleep(0.05)
        if moment():
            return
        thaw(ranks)


def thaw(ranks):
    for pid in ranks:
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGCONT)


@pytest.mark.parametrize("fault", ["killed rank", "cut link"])
def test_after_a_fault_in_a_step_or_a_checkpoint_the_restart_gives_the_unbroken_result(
    nodes, tmp_path, endless_deck, assert_same_results, fault
):
    folder = tmp_path / "run"
    run = ["run", endless_deck, *OFF_AXIS, "--set", "checkpoint.every_steps=150", "--output"]
    for in_checkpoint in (False, True):
        earlier = newest_step(folder)
        job = nodes.start(*run, folder, "--resume")
        job.wait_until(lambda earlier=earlier: newest_step(folder) > earlier, timeout=600)
        ranks = [nodes.rank_on(0), nodes.rank_on(1)]
        freeze(job, ranks, lambda wanted=in_checkpoint: being_written(folder) == wanted)
        last_whole = newest_step(folder)
        if fault == "killed rank":
            os.kill(ranks[1], signal.SIGKILL)
            thaw(ranks)
            assert job.wait().returncode not in (0, 75)
        else:
            nodes.set_link("down")
            thaw(ranks)
            # MPI waits for the link for many minutes. On a cluster, the scheduler ends the job.
            time.sleep(1)
            job.kill()
            nodes.set_link("up")
        # The first rank may have needed nothing more from the second to finish the checkpoint in hand.
        assert newest_step(folder) in (last_whole, last_whole + 150)
        assert "damaged" not in job.output()[1]

    end = ["--set", f"run.max_steps={newest_step(folder) + 100}"]
    assert "damaged" not in nodes.both("restart", folder, *end).stderr
    nodes.both(*run, "unbroken", *end)
    assert_same_results(folder, tmp_path / "unbroken")
    assert not being_written(folder)
