"""The files of a scan: its plan, and a record and a folder for each case."""

import json
import os
import re
import shutil
import zlib
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from sympim_mpi.base.errors import InputError
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.deck import deck_from_json, differences
from sympim_mpi.storage.files import write_json, writing
from sympim_mpi.storage.folder import CHECKPOINTS, LOCK, SUMMARY, OutputFolder, list_checkpoints
from sympim_mpi.storage.resuming import Resumable
from sympim_mpi.studies.figures import Cell
from sympim_mpi.studies.journal import JOURNAL
from sympim_mpi.studies.scan.cases import Axis, Cases

PLAN = "scan.json"
TABLE = "scan.csv"
MODES_TABLE = "scan-modes.csv"  # a row for each mode of each case
CASES = "cases"  # holds an ordinary folder of results for each case
RECORDS = "rows"  # holds one small file for each case that has ended
MODE_RECORDS = f"{RECORDS}/modes"  # and another, with its modes
CLAIMS = ".claims"
_WARNINGS = "warnings.txt"
_VERSION = 1
SCAN = Resumable("scan")

# A case's "status", "figures", "reason", "warnings" and "wall_time_s".
Record = dict[str, Any]


@dataclass
class ScanPlan:
    """All that is needed to continue a scan, apart from the files that its decks name."""

    cases: Cases
    study: str
    ranks_per_case: int
    files: dict[str, int] | None = None  # the CRC-32 of each of those files; None until the cases are checked
    keep_checkpoints: bool = False  # those of runs that have finished

    def write(self, folder: Path) -> None:
        seeds = self.cases.seeds
        content = asdict(self)
        content["cases"]["seeds"] = [seeds.start, seeds.stop, seeds.step]
        write_json(folder / PLAN, {"format_version": _VERSION, **content})

    @classmethod
    def read(cls, folder: Path) -> "ScanPlan":
        try:
            content = json.loads((folder / PLAN).read_bytes())
            version = content.pop("format_version")
            if version == _VERSION:
                cases = content.pop("cases")
                cases |= {"axes": [Axis(**axis) for axis in cases["axes"]], "seeds": range(*cases["seeds"])}
                return cls(Cases(**cases), **content)
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise SCAN.refusal(f"{folder / PLAN}: cannot be read ({error})", "Restore it") from None
        raise InputError(f"{folder / PLAN}: a later version of sympim-mpi wrote it. Use that one.")

    def refuse_another(self, other: "ScanPlan") -> None:
        """The rows of two different scans must never stand in one table."""
        mine, theirs = self.cases, other.cases
        changes = differences(deck_from_json(mine.deck), deck_from_json(theirs.deck))
        for flag, same in (
            ("--study", self.study == other.study),
            ("--vary", [(a.key, a.cells) for a in mine.axes] == [(a.key, a.cells) for a in theirs.axes]),
            ("--together", mine.together == theirs.together),
            ("--seeds", mine.seeds == theirs.seeds),
        ):
            changes += [] if same else [flag]
        SCAN.refuse_changes(changes)

    def refuse_changed_files(self) -> None:
        for name, checksum in checksums(self.files or ()).items():
            if self.files and checksum != self.files[name]:
                raise SCAN.refusal(f"{name}: has changed since this scan began", "Put it back")


def checksums(names: Iterable[str]) -> dict[str, int]:
    found = dict.fromkeys(sorted(names), 0)
    for name in found:
        try:
            with open(name, "rb") as file:
                while block := file.read(1 << 22):
                    found[name] = zlib.crc32(block, found[name])
        except OSError as error:
            raise InputError(
                f"{name}: cannot be read ({error.strerror}), and the scan needs it. Put it back."
            ) from None
    return found


def holds_a_scan(folder: Path) -> bool:
    """A run or a search that has overwritten a scan leaves the scan's plan behind, but not its summary."""
    if not os.path.isfile(folder / PLAN):
        return False
    with suppress(OSError, ValueError, AttributeError):
        return bool(json.loads((folder / SUMMARY).read_bytes()).get("study") == "scan")
    return not any(os.path.exists(folder / name) for name in (CHECKPOINTS, JOURNAL))


def case_folder(folder: Path, number: int) -> Path:
    return folder / CASES / str(number)


def record_path(folder: Path, number: int) -> Path:
    return folder / RECORDS / f"{number}.json"


def read_record(folder: Path, number: int) -> Record | None:
    """None if the case has not ended. A damaged record counts as none, so that the case is taken up again."""
    with suppress(OSError, ValueError, TypeError, KeyError):
        content = json.loads(record_path(folder, number).read_bytes())
        return {name: content[name] for name in ("status", "figures", "reason", "warnings", "wall_time_s")}
    return None


def write_modes(folder: Path, number: int, modes: list[dict[str, Cell]]) -> None:
    with writing(folder):
        (folder / MODE_RECORDS).mkdir(exist_ok=True)
    write_json(folder / MODE_RECORDS / f"{number}.json", {"modes": modes})


def read_modes(folder: Path, number: int) -> list[dict[str, Cell]]:
    with suppress(OSError, ValueError, TypeError, KeyError):
        return list(json.loads((folder / MODE_RECORDS / f"{number}.json").read_bytes())["modes"])
    return []


def remove_checkpoints(folder: Path, number: int) -> None:
    checkpoints = case_folder(folder, number) / CHECKPOINTS
    with suppress(OSError):  # they only take room
        for path in list_checkpoints(checkpoints).values():
            path.unlink()
        checkpoints.rmdir()


def count_records(folder: Path) -> int:
    with os.scandir(folder / RECORDS) as entries:
        return sum(entry.name.endswith(".json") for entry in entries)


def note_warning(folder: Path, number: int, text: str) -> None:
    """Keep a warning at once, since a case that continues from a checkpoint does not give it again."""
    if text not in noted_warnings(folder, number):
        case_folder(folder, number).mkdir(parents=True, exist_ok=True)
        with (case_folder(folder, number) / _WARNINGS).open("a", encoding="utf-8", errors="backslashreplace") as file:
            file.write(text + "\n")


def noted_warnings(folder: Path, number: int) -> list[str]:
    try:
        return (case_folder(folder, number) / _WARNINGS).read_text("utf-8", "replace").splitlines()
    except OSError:
        return []


def holds_results(folder: Path) -> bool:
    """Of a scan, or of any other work."""
    has_cases = any(_numbered(folder / CASES, "")) or any(_numbered(folder / RECORDS, ".json"))
    return has_cases or (folder / TABLE).exists() or bool(OutputFolder(folder, Ranks.alone()).results())


def remove_scan(folder: Path) -> None:
    """Remove an earlier scan's results, and leave any file that a user has put among them."""
    records = [*_numbered(folder / RECORDS, ".json"), *_numbered(folder / MODE_RECORDS, ".json")]
    for path in (folder / PLAN, folder / TABLE, folder / MODES_TABLE, *records):
        path.unlink(missing_ok=True)
    for case in _numbered(folder / CASES, ""):
        with OutputFolder(case, Ranks.alone()) as output:
            output.begin(overwrite=True)
        for name in (JOURNAL, LOCK, _WARNINGS):
            (case / name).unlink(missing_ok=True)
        for emptied in (case / CHECKPOINTS, case):
            with suppress(OSError):
                emptied.rmdir()
    shutil.rmtree(folder / CLAIMS, ignore_errors=True)


def _numbered(folder: Path, suffix: str) -> list[Path]:
    return [path for path in folder.glob(f"*{suffix}") if re.fullmatch("[0-9]+", path.name.removesuffix(suffix))]
