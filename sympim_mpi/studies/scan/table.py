"""scan.csv and the scan's summary, both made from the cases' records alone."""

import csv
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TextIO

import numpy as np

from sympim_mpi.deck import deck_from_json
from sympim_mpi.storage.files import replacing
from sympim_mpi.storage.folder import Summary
from sympim_mpi.storage.spreadsheets import guarded
from sympim_mpi.studies.scan.folder import TABLE, Plan, Record, read_record

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
LAST_COLUMNS = ("status", "reason", "warnings", "wall_time_s")
_LISTED = 5  # failures, and kinds of warning, in the summary
_WAITING: Record = {"status": "waiting", "figures": {}, "reason": None, "warnings": [], "wall_time_s": None}


def _records(plan: Plan, folder: Path) -> Iterator[Record]:
    return (read_record(folder, number) or _WAITING for number in range(plan.cases.count))


def write_table(plan: Plan, folder: Path) -> None:
    # Spreadsheets take a file for UTF-8 only if it starts with a byte-order mark, which plain ASCII does not need.
    texts = (str([record["figures"], record["reason"], record["warnings"]]) for record in _records(plan, folder))
    plain = str(plan.cases.axes).isascii() and all(text.isascii() for text in texts)
    with (
        replacing(folder / TABLE) as partial,
        partial.open("w", encoding="utf-8" if plain else "utf-8-sig", errors="backslashreplace", newline="") as file,
    ):
        write_rows(plan, folder, file)


def write_rows(plan: Plan, folder: Path, file: TextIO) -> None:
    """One row at a time, so that the memory does not grow with the scan."""
    figures: dict[str, None] = {}
    for record in _records(plan, folder):
        figures |= dict.fromkeys(record["figures"])
    columns = [*plan.cases.cells_of(0), *figures, *LAST_COLUMNS]
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(columns)
    for number, record in enumerate(_records(plan, folder)):
        row = plan.cases.cells_of(number) | record["figures"] | record | {"warnings": " | ".join(record["warnings"])}
        writer.writerow([guarded(row.get(column)) for column in columns])


def summarise(plan: Plan, folder: Path) -> Summary:
    """What summary.json holds, apart from the status."""
    cases = plan.cases
    counts = dict.fromkeys(("finished", "failed", "waiting", "warned"), 0)
    failures, thresholds = [], []
    modes: Counter[str] = Counter()
    warnings: dict[str, Summary] = {}
    for number, record in enumerate(_records(plan, folder)):
        counts[record["status"]] += 1
        counts["warned"] += bool(record["warnings"])
        figures = record["figures"]
        if record["status"] == "failed" and counts["failed"] <= _LISTED:
            failures.append({"case": number, "reason": record["reason"]})
        if "threshold_A" in figures:
            thresholds.append(figures["threshold_A"] or math.inf)
            modes.update([figures["mode_name"]] if figures["threshold_A"] else [])
        # Warnings that differ only in their numbers are of one kind.
        for kind, text in {re.sub(r"[-+\d.]+(e[-+]\d+)?", "", text): text for text in record["warnings"]}.items():
            if kind in warnings or len(warnings) < _LISTED:
                warnings.setdefault(kind, {"first_case": number, "cases": 0, "text": text})["cases"] += 1
    summary: Summary = {
        "study": "scan",
        "title": deck_from_json(cases.deck).title,
        "case_study": plan.study,
        "varied": [{"key": axis.key, "column": axis.column, "unit": axis.unit} for axis in cases.axes],
        "together": cases.together,
        "seeds": len(cases.seeds),
        "cases": {"all": cases.count, **counts},
        "failures": failures,
        "warnings": list(warnings.values()),
    }
    if thresholds:
        summary["thresholds"] = {
            "stable_cases": thresholds.count(math.inf),
            "lowest_A": _finite(min(thresholds)),
            "quantiles": [
                {"share": share, "threshold_A": _finite(value)}
                for share, value in zip(QUANTILES, quantiles(thresholds), strict=True)
            ],
            "modes": [{"name": name, "cases": count} for name, count in modes.most_common()],
        }
    return summary


def quantiles(values: Sequence[float] | np.ndarray) -> list[float]:
    """At QUANTILES, with linear interpolation. A stable case counts as infinite: to drop it would bias them low."""
    ordered = np.sort(values).tolist()
    found = []
    for share in QUANTILES:
        place = share * (len(ordered) - 1)
        low, high = ordered[math.floor(place)], ordered[math.ceil(place)]
        found.append(high if math.isinf(high) else low + (high - low) * (place % 1))
    return found


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
