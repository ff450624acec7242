"""How the cases are shared out: whoever is free claims the next one, through files in the scan's folder.

No rank hands out work, so all of them compute. A claim has two parts. A ticket, which is a file that only one can
create, gives each case to one group of a job. The system's lock on the case then keeps other jobs away, such as the
other tasks of an array. That lock ends with its process, so the case of a killed job is free again at once.
"""

import fcntl
import secrets
import shutil
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from sympim_mpi.base.parallel import Ranks
from sympim_mpi.storage.folder import LOCK_PATIENCE_S, try_to_lock
from sympim_mpi.studies.scan.folder import CLAIMS


@contextmanager
def groups_of(ranks: Ranks, size: int) -> Iterator[tuple[Ranks, int, int]]:
    """Collective. This rank's group, the group's number, and how many there are. Spare ranks join the last group."""
    count = max(1, ranks.size // size)
    number = min(ranks.rank // size, count - 1)
    with ranks.split(number) as group:
        yield group, number, count


def new_tickets(folder: Path) -> Path:
    """Make the folder for one job's tickets."""
    tickets = folder / CLAIMS / f"job-{secrets.token_hex(8)}"
    tickets.mkdir(parents=True)
    return tickets


def remove_tickets(tickets: Path) -> None:
    shutil.rmtree(tickets, ignore_errors=True)


def claim_cases(tickets: Path, count: int, is_open: Callable[[int], bool]) -> Generator[int, None, None]:
    """The cases that fall to this group. Each is the caller's until the next is asked for.

    `is_open` tells whether a case still needs work.
    """

    def attempt(numbers: Iterator[int]) -> Iterator[int]:
        for number in filter(is_open, numbers):
            with (tickets.parent / f"{number}.lock").open("ab") as lock:
                if not try_to_lock(lock, tickets.parents[1]):
                    held_elsewhere.append(number)
                elif is_open(number):  # another job may have ended it just before the lock was free
                    yield number

    held_elsewhere: list[int] = []
    yield from attempt(_draw_tickets(tickets, count))
    # The job that held a case may have died since, or be about to: ranks outlive a killed launcher for a moment.
    for pause in (0, LOCK_PATIENCE_S):
        again = held_elsewhere
        held_elsewhere = []
        time.sleep(pause if again else 0)
        yield from attempt(iter(again))


def _draw_tickets(tickets: Path, count: int) -> Iterator[int]:
    number = 0
    while number < count:
        try:
            (tickets / str(number)).touch(exist_ok=False)
        except FileExistsError:
            # Tickets are drawn in order, so with many groups most of those that are gone can be leapt over.
            leap = 1
            while (tickets / str(number + leap)).exists():
                number, leap = number + leap, 2 * leap
        else:
            yield number
        number += 1


@contextmanager
def one_job_at_a_time(folder: Path) -> Iterator[None]:
    """For writing the files that all jobs of a scan share."""
    (folder / CLAIMS).mkdir(exist_ok=True)
    with (folder / CLAIMS / "table.lock").open("ab") as lock:
        with suppress(OSError):  # a file system without locks has already drawn a warning
            fcntl.flock(lock, fcntl.LOCK_EX)
        yield
