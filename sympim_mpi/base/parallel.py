"""The ranks of a run, and what passes between them. No other module imports mpi4py."""

import ctypes
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sympim_mpi.base.errors import InputError, RunError

T = TypeVar("T")


@cache
def _mpi() -> Any:
    # Imported late, so that help works on a machine without an MPI library.
    import mpi4py

    if "mpi4py.MPI" not in sys.modules:
        mpi4py.rc(initialize=False, finalize=True)
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise RunError(
            f"No MPI library could be loaded ({str(error).partition(chr(10))[0]}). On a workstation, get one "
            "with `pip install mpich`. On a cluster, load the site's MPI module first."
        ) from error
    if not MPI.Is_initialized():
        # Under Open MPI's launcher, MPICH would abort as it starts, with no word of the mend.
        if "OMPI_COMM_WORLD_SIZE" in os.environ and MPI.get_vendor()[0] == "MPICH":
            raise _wrong_launcher("Open MPI's launcher started this program", "MPICH")
        # Open MPI takes a step's number to mean that srun has started it, and aborts if srun offers no PMIx.
        is_alone = _in_shell_of_srun() and not any(name in os.environ for name in ("PMI_RANK", "PMIX_RANK"))
        hidden = {name: os.environ.pop(name) for name in ["SLURM_STEP_ID"] if is_alone and name in os.environ}
        MPI.Init_thread()
        os.environ.update(hidden)
    return MPI


def _in_shell_of_srun() -> bool:
    """The shell of `srun --pty` is task 0 of a step of several, and a command typed there is meant to be alone."""
    return "SLURM_PTY_PORT" in os.environ and os.environ.get("SLURM_PROCID", "0") == "0"


def mpi_library() -> str:
    """The name and version of the MPI library in use, like "MPICH 5.0.2"."""
    name, version = _mpi().get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


def check_launcher(ranks: "Ranks") -> None:
    """Refuse to be one of several separate one-rank jobs, which would overwrite each other's files."""
    if ranks.size > 1:
        return
    variables = ["PMI_SIZE", "OMPI_COMM_WORLD_SIZE"]
    # SLURM_NTASKS would prove nothing: every process of an allocation has it.
    if not _in_shell_of_srun():
        variables.append("SLURM_STEP_NUM_TASKS")
    for variable in variables:
        started = os.environ.get(variable, "")
        if started.isdecimal() and int(started) > 1:
            symptom = f"The launcher started {started} processes ({variable}={started}), but each is alone"
            raise _wrong_launcher(symptom, mpi_library())


def _wrong_launcher(symptom: str, library: str) -> InputError:
    beside_python = Path(sys.executable).with_name("mpirun")
    mpirun = beside_python if beside_python.exists() else "that library's mpirun"
    return InputError(
        f"{symptom}: this launcher does not belong to the MPI library in use, {library}. Use {mpirun}, "
        "or srun with the matching --mpi option (pmi2 for MPICH, pmix for Open MPI)."
    )


class Ranks:
    """A group of MPI ranks. Every method but abort is collective."""

    def __init__(self, comm: Any) -> None:
        if not isinstance(comm, _mpi().Intracomm) or not comm:
            raise InputError(
                "comm: give an mpi4py communicator within one group of ranks, such as MPI.COMM_WORLD or a Split of "
                "it. An intercommunicator will not do, nor one that is null or has been freed."
            )
        self.comm = comm
        self.rank: int = comm.Get_rank()
        self.size: int = comm.Get_size()

    @classmethod
    def world(cls) -> "Ranks":
        return cls(_mpi().COMM_WORLD)

    @classmethod
    def alone(cls) -> "Ranks":
        """This rank by itself."""
        return cls(_mpi().COMM_SELF)

    @classmethod
    def of(cls, comm: Any) -> "Ranks":
        """Those of a user's communicator; without one, all that the launcher has started."""
        ranks = cls.world() if comm is None else cls(comm)
        if comm is None:
            check_launcher(ranks)
        return ranks

    def abort(self, status: int = 1) -> NoReturn:
        """End all ranks from this one alone, after a failure that the others may never hear of."""
        sys.stdout.flush()
        sys.stderr.flush()
        if self.size > 1:
            self.comm.Abort(status)
        raise SystemExit(status)

    def sum(self, values: ArrayLike) -> NDArray[Any]:
        return self._reduce(values, _mpi().SUM)

    def max(self, values: ArrayLike) -> NDArray[Any]:
        return self._reduce(values, _mpi().MAX)

    def _reduce(self, values: ArrayLike, operation: Any) -> NDArray[Any]:
        result = np.array(values, order="C")
        self.comm.Allreduce(_mpi().IN_PLACE, result, operation)
        return result

    def gather(self, value: T) -> list[T]:
        """Every rank's small value, on every rank."""
        return list(self.comm.allgather(value))

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise on all ranks an InputError or RunError that any meets in a block with no collective call."""
        failure: Exception | None = None
        try:
            yield
        except (InputError, RunError) as error:
            failure = error
        for error_of_rank in self.gather(failure):
            if error_of_rank is not None:
                raise error_of_rank

    def on_root(self, work: Callable[[], T]) -> T:
        """Do the work on the first rank, and give every rank its result or its error."""
        with self.together():
            result = work() if self.rank == 0 else None
        shared: T = self.comm.bcast(result)
        return shared

    def exchange(self, values: NDArray[np.float64], counts: ArrayLike) -> NDArray[np.float64]:
        """Send the first counts[0] values to rank 0, and so on; return what arrives, in order of sender."""
        sent = np.asarray(counts, dtype=np.int64)
        arriving = np.empty_like(sent)
        self.comm.Alltoall(sent, arriving)
        result = np.empty(arriving.sum())
        self.comm.Alltoallv((np.ascontiguousarray(values), sent), (result, arriving))
        return result

    def in_turn(self, work: Callable[[], object]) -> None:
        """Do the work on the first rank, then on the first of each node, then on the rest."""
        first_of_node = self.on_node()[0] == 0
        turn = 0 if self.rank == 0 else 1 if first_of_node else 2
        for current in range(3):
            if current == turn:
                work()
            self.comm.Barrier()

    def wait(self, idle: Callable[[], object]) -> None:
        """Wait for all ranks, and call `idle` meanwhile. Unlike a plain barrier, this leaves the core to others."""
        request = self.comm.Ibarrier()
        while not request.Test():
            idle()
            time.sleep(0.02)

    @contextmanager
    def split(self, group: int) -> Iterator["Ranks"]:
        """The ranks that give the same number as this one, in their present order."""
        comm = self.comm.Split(group, self.rank)
        yield Ranks(comm)
        # Not after an exception: freeing is collective, and the other ranks may never come.
        comm.Free()

    def on_node(self) -> tuple[int, int]:
        """This rank's number among those that share its memory, and how many they are."""
        node = self.comm.Split_type(_mpi().COMM_TYPE_SHARED, key=self.rank)
        place = node.Get_rank(), node.Get_size()
        node.Free()
        return place

    def native_handles(self) -> dict[str, int]:
        """Addresses and handles, as signed 64-bit integers, with which compiled code calls MPI."""
        mpi = _mpi()
        library = ctypes.CDLL(mpi.__file__)
        words = {
            "allreduce": ctypes.cast(library.MPI_Allreduce, ctypes.c_void_p).value or 0,
            "wtime": ctypes.cast(library.MPI_Wtime, ctypes.c_void_p).value or 0,
            "comm": self.comm.handle,
            "double": mpi.DOUBLE.handle,
            "sum": mpi.SUM.handle,
            "max": mpi.MAX.handle,
            "in_place": int(mpi.IN_PLACE),
            "size": self.size,
            "rank": self.rank,
        }
        # MPICH's handle of a communicator that the user made is a negative int, to which mpi4py adds 2^64.
        return {name: ctypes.c_int64(word).value for name, word in words.items()}


class ParallelFile:
    """An existing file, open for writing through MPI-IO. Failures are raised as OSError."""

    def __init__(self, name: str, ranks: Ranks) -> None:
        """Collective."""
        with _as_os_error():
            self._file = _mpi().File.Open(ranks.comm, name, _mpi().MODE_WRONLY)

    def write_at(self, offset: int, block: NDArray[Any]) -> None:
        """Write under 2 GiB at a byte offset. Not collective, so a rank may have nothing to write."""
        mpi = _mpi()
        status = mpi.Status()
        with _as_os_error():
            self._file.Write_at(offset, (block, mpi.BYTE), status)
        # Open MPI reports a full disk only by a short count.
        if status.Get_count(mpi.BYTE) != block.nbytes:
            raise OSError("only a part of the data was written")

    def close(self) -> None:
        """Flush to disk and close. Collective."""
        with _as_os_error():
            try:
                self._file.Sync()
            finally:
                self._file.Close()


@contextmanager
def _as_os_error() -> Iterator[None]:
    try:
        yield
    except _mpi().Exception as error:
        raise OSError(error.Get_error_string().splitlines()[-1]) from error
