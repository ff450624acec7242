"""The files that `plot` puts beside results, and how to tell them from a user's files of the same name."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

SIGNATURE = "sympim-mpi plot"  # stands near the start of every picture and report
REPORT = "report.html"
_PICTURES = (
    "energy", "modes", "spectrum", "phase-space", "bunches", "passes", "probes", "timing", "threshold", "comparison",
    "wake", "coupled-bunch", "fill", "turns",
    "scan", "at-fault", "growth", "voltage", "cavities", "rf",
)  # fmt: skip


def drawings_in(folder: Path) -> list[Path]:
    """Every file that `plot` might have written there."""
    return [*(folder / f"{name}.png" for name in _PICTURES), folder / REPORT]


def remove_stale(candidates: Iterable[Path], fresh: Iterable[Path] = ()) -> None:
    """Remove drawings of earlier results. A file that this program did not draw stays."""
    for path in set(candidates) - set(fresh):
        with suppress(OSError), path.open("rb") as file:
            if SIGNATURE.encode() in file.read(256):
                path.unlink()
