"""Fixtures that start the program as a user would, alone or under the real mpirun, and compare results."""

import ast
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import pytest

from sympim_mpi.cli import main

# Taken before any test starts MPI in this process, which adds variables that would mislead a child.
ENVIRONMENT = {
    **os.environ,
    "SYMPIM_MPI_SHARE": "split",  # the decks of tests are too small to be shared otherwise
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",  # there may be more ranks than cores
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_btl": "^tcp",
    "OMPI_MCA_oob_tcp_if_include": "lo",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
# For ranks that import the tests' own modules.
WITH_TESTS = {"PYTHONPATH": os.pathsep.join([str(Path(__file__).parents[1]), *filter(None, [os.getenv("PYTHONPATH")])])}


_pytest_approx = pytest.approx


def _approx(expected, rel=None, abs=None, nan_ok=False):
    """pytest.approx with no absolute tolerance unless one is stated, so that a zero must be met exactly.

    Pytest's own default of 1e-12 would pass any value at all for a charge of 1 pC or a time of 1 ps.
    """
    if abs is None:
        rel, abs = 1e-6 if rel is None else rel, 0
    return _pytest_approx(expected, rel=rel, abs=abs, nan_ok=nan_ok)


pytest.approx = _approx


@pytest.fixture(scope="module", autouse=True)
def _no_hidden_tolerance(request):
    """Refuse a test file that relies on one of NumPy's absolute tolerances, which are 1e-8 and more.

    NumPy's defaults cannot be changed as pytest's is, because other libraries rely on them.
    """
    for call in ast.walk(ast.parse(request.path.read_bytes())):
        if isinstance(call, ast.Call):
            owner, _, name = ast.unparse(call.func).rpartition(".")
            stated = len(call.args) > 3 or any(keyword.arg in ("atol", "abs_tol") for keyword in call.keywords)
            if name.endswith("almost_equal") or (name in ("allclose", "isclose") and owner != "math" and not stated):
                pytest.fail(
                    f"{request.path}:{call.lineno}: {name} has an absolute tolerance by default, within which all "
                    "small quantities are equal. Use np.testing.assert_allclose, or state atol.",
                    pytrace=False,
                )


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the tests that launch/test runs one at a time: a rank spins while it waits, so it needs its own core."""
    for item in items:
        if "mpirun" in item.fixturenames:
            item.add_marker("mpirun")
        if item.get_closest_marker("programs") and not all(map(shutil.which, ("tao", "bbu", "elegant"))):
            item.add_marker(pytest.mark.skip(reason="needs Bmad and elegant on the PATH, as in `.ci/run programs`"))


class Job:
    """A started command, whose output goes to files so that it never blocks on a pipe."""

    def __init__(self, command, cwd, env):
        self.streams = [tempfile.TemporaryFile() for _ in range(2)]  # noqa: SIM115
        self.process = subprocess.Popen(
            command,
            cwd=cwd,
            env=env,
            stdin=subprocess.DEVNULL,
            stdout=self.streams[0],
            stderr=self.streams[1],
        )

    def output(self):
        """Standard output and standard error so far."""
        return [os.pread(stream.fileno(), 1 << 24, 0).decode(errors="replace") for stream in self.streams]

    def wait(self, timeout=180):
        try:
            self.process.wait(timeout)
        except subprocess.TimeoutExpired:
            self.kill()
            pytest.fail(f"{self.process.args} hung for {timeout} s:\n" + "".join(self.output()))
        return subprocess.CompletedProcess(self.process.args, self.process.returncode, *self.output())

    def wait_until(self, condition, timeout=180):
        """Return as soon as the condition holds. The job must not end before that."""
        deadline = time.monotonic() + timeout
        while not condition():
            if (self.process.poll() is not None and not condition()) or time.monotonic() > deadline:
                self.kill()
                pytest.fail(f"{self.process.args} never got there:\n" + "".join(self.output()))
            time.sleep(0.0005)

    def family(self):
        """The ids of the process and of all its descendants, parents first."""
        table = subprocess.run(["ps", "-A", "-o", "pid=,ppid="], capture_output=True, text=True, check=True)
        pairs = [tuple(map(int, line.split())) for line in table.stdout.splitlines()]
        family = [self.process.pid]
        for member in family:
            family += [pid for pid, parent in pairs if parent == member]
        return family

    def kill(self, family=None):
        """SIGKILL the ranks and their launcher. Given the family, it strikes without delay."""
        if self.process.poll() is None:
            for pid in reversed(family or self.family()):
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
            self.process.wait()


class Launcher:
    """Starts Python in a test's folder: under mpirun with ranks=N, and without it with ranks=None."""

    def __init__(self, folder):
        self.folder = folder
        self.jobs = []

    def __call__(self, *arguments, timeout=180, **options):
        """Run the program with these arguments to its end, and return the CompletedProcess."""
        return self.start("-m", "sympim_mpi", *arguments, **options).wait(timeout)

    def script(self, source, *arguments, timeout=180, **options):
        """Run Python source text, which must succeed. An exception on one rank ends them all."""
        result = self.start("-m", "mpi4py", "-c", source, *arguments, **options).wait(timeout)
        assert result.returncode == 0, result.stdout + result.stderr
        return result

    def start(self, *arguments, ranks=2, cwd=None, env=None, python=sys.executable, launcher_of=None):
        """Start Python with these arguments, and return the Job at once."""
        command = [str(python), *map(str, arguments)]
        if ranks is not None:
            # The mpich wheel brings its own launcher; any other library's is on the PATH.
            mpirun = shutil.which("mpirun", path=Path(launcher_of or python).parent) or shutil.which("mpirun")
            assert mpirun, "no mpirun: install the extra mpich, or load an MPI module"
            command = [mpirun, "-n", str(ranks), *command]
        self.jobs.append(Job(command, cwd or self.folder, {**ENVIRONMENT, **(env or {})}))
        return self.jobs[-1]


@pytest.fixture
def mpirun(tmp_path):
    """mpirun("run", deck, ranks=2), mpirun.script(source, ranks=3) or mpirun.start("-m", ...)."""
    launcher = Launcher(tmp_path)
    yield launcher
    for job in launcher.jobs:
        job.kill()
        for stream in job.streams:
            stream.close()


@pytest.fixture
def cli(tmp_path, monkeypatch, capfd):
    """cli("run", deck) runs the program in this process and in the test's folder."""
    monkeypatch.chdir(tmp_path)
    for variable in ("OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        monkeypatch.setenv(variable, "1")  # main() would set them for good

    def call(*arguments):
        with pytest.raises(SystemExit) as end:
            main([str(argument) for argument in arguments])
        return subprocess.CompletedProcess(arguments, end.value.code, *capfd.readouterr())

    return call


@pytest.fixture
def endless_deck(tmp_path):
    """A deck that runs until it is stopped or given run.max_steps, with bunches in a cavity and in an arc."""
    path = tmp_path / "endless train.toml"
    path.write_text("""
        run = { step = "20 ps" }
        output = { every_steps = 7 }

        [beam]
        charge = "1 nC"
        kinetic_energy = "10 MeV"
        macroparticles = 11
        sigma_x = "2 mm"
        sigma_y = "2 mm"
        sigma_z = "5 mm"
        train = { count = 100_000_000, frequency = "1.3 GHz", pattern = [1, 0.5, 0], charge_jitter = 0.1 }

        [[cavity]]
        shape = "box"
        width = "50 cm"
        height = "40 cm"
        length = "30 cm"
        q_loaded = 300
        mode = [{ name = "TM110", voltage = "100 kV" }, { name = "TM210" }, { name = "TM111" }]

        [[arc]]
        time = "3 ns"
        matrix = [[0, 1, 0, 0], [-1, 0, 0, 0], [0, 0, 0, 1], [0, 0, -1, 0]]
    """)
    return path


def _results(folder):
    """Every array and number that a run wrote, but for those that describe the job and not the physics."""
    found = {}

    def take_array(name, item):
        if isinstance(item, h5py.Dataset) and name != "input":
            found[f"{Path(item.file.filename).name}/{name}"] = item[...]

    def take_field(name, value):
        if isinstance(value, dict | list):
            for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
                if key not in ("timing", "ranks", "particles_per_rank"):
                    take_field(f"{name}/{key}", inner)
        else:
            found[name] = np.array(str(value) if value is None else value)

    for name in ("history.h5", "beam.h5"):
        with h5py.File(folder / name) as file:
            file.visititems(take_array)
    take_field("summary.json", json.loads((folder / "summary.json").read_text()))
    return found


@pytest.fixture
def assert_same_results():
    """Compare two finished runs: bit for bit, or within a share of each array's largest value."""

    def compare(folder, reference, within=0.0):
        found, expected = _results(folder), _results(reference)
        assert found.keys() == expected.keys()
        for name, value in expected.items():
            assert found[name].shape == value.shape, name
            if within and value.dtype.kind == "f":
                # What the ledger leaves over is as exact as the energies whose difference it is.
                scale = {
                    "summary.json/energy/relative_error": 1,
                    "summary.json/energy/exchange_error": 1,
                    "summary.json/energy/unexplained_J": expected["summary.json/energy/injected_J"],
                }.get(name, 1 if name.endswith("/balance_error") else np.nanmax(np.abs(value), initial=0))
                if name.startswith("summary.json/ports/") and name.endswith("/beam_power_W"):  # one term of a balance
                    scale = max(scale, expected[name.replace("beam_power", "forward_power")])
                np.testing.assert_allclose(found[name], value, rtol=0, atol=within * scale, err_msg=name)
            else:
                assert found[name].tobytes() == value.tobytes(), name

    return compare
