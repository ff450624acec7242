"""A scan's tables and its summary, all made from the cases' records alone."""

import csv
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from math import sqrt
from pathlib import Path
from typing import TextIO

import numpy as np

from sympim_mpi.deck import deck_from_json
from sympim_mpi.storage.files import replacing
from sympim_mpi.storage.folder import Summary
from sympim_mpi.storage.spreadsheets import guarded
from sympim_mpi.studies.figures import DECLARED, Cell, is_changed
from sympim_mpi.studies.scan.folder import MODES_TABLE, TABLE, Record, ScanPlan, read_modes, read_record

Row = dict[str, Cell]

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
LAST_COLUMNS = ("status", "reason", "warnings", "wall_time_s")
_QUANTITY = re.compile(r"[-+\d.]+(e[-+]\d+)?( \w{1,3}\b)?")
_LISTED = 5  # failures, and kinds of warning, in the summary
_WAITING: Record = {"status": "waiting", "figures": {}, "reason": None, "warnings": [], "wall_time_s": None}
_ENOUGH = 100  # cases
_SHARE = 0.05  # of the lowest quantile that a scan gives


def _records(plan: ScanPlan, folder: Path) -> Iterator[Record]:
    return (read_record(folder, number) or _WAITING for number in range(plan.cases.count))


def case_rows(plan: ScanPlan, folder: Path) -> Iterator[Row]:
    for number, record in enumerate(_records(plan, folder)):
        ending = {name: record[name] for name in LAST_COLUMNS} | {"warnings": " | ".join(record["warnings"])}
        yield plan.cases.cells_of(number) | record["figures"] | ending


def mode_rows(plan: ScanPlan, folder: Path) -> Iterator[Row]:
    for number in range(plan.cases.count):
        cells = plan.cases.cells_of(number)
        yield from (cells | mode for mode in read_modes(folder, number))


TABLES = {TABLE: case_rows, MODES_TABLE: mode_rows}


def write_tables(plan: ScanPlan, folder: Path) -> None:
    for name, rows_of in TABLES.items():
        # Spreadsheets take a file for UTF-8 only if it starts with a byte-order mark, which ASCII does not need.
        encoding = "utf-8" if all(str(row).isascii() for row in rows_of(plan, folder)) else "utf-8-sig"
        with (
            replacing(folder / name) as partial,
            partial.open("w", encoding=encoding, errors="backslashreplace", newline="") as file,
        ):
            write_rows(name, plan, folder, file)


def write_rows(name: str, plan: ScanPlan, folder: Path, file: TextIO) -> None:
    """The table of that name, one row at a time, so that the memory does not grow with the scan."""
    found = dict.fromkeys(plan.cases.cells_of(0))
    for row in TABLES[name](plan, folder):
        found |= dict.fromkeys(row)
    columns = sorted(found, key=lambda column: column in LAST_COLUMNS)
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows([guarded(row.get(column)) for column in columns] for row in TABLES[name](plan, folder))


@dataclass
class _Range:
    """Of one figure over the cases."""

    lowest: float = math.inf
    lowest_case: int = 0
    highest: float = -math.inf
    highest_case: int = 0
    mean: float = 0.0
    cases: int = 0  # that have the figure

    def add(self, value: float, case: int) -> None:
        self.cases += 1
        self.mean += (value - self.mean) / self.cases
        if value < self.lowest:
            self.lowest, self.lowest_case = value, case
        if value > self.highest:
            self.highest, self.highest_case = value, case


def summarise(plan: ScanPlan, folder: Path) -> Summary:
    """What summary.json holds, apart from the status."""
    cases = plan.cases
    counts = dict.fromkeys(("finished", "failed", "waiting", "warned"), 0)
    failures = []
    thresholds = []
    ranges = {figure.column: _Range() for figure in DECLARED[plan.study].figures if figure.drawn}
    modes: Counter[str] = Counter()
    warnings: dict[str, Summary] = {}
    for number, record in enumerate(_records(plan, folder)):
        counts[record["status"]] += 1
        counts["warned"] += bool(record["warnings"])
        figures = record["figures"]
        if record["status"] == "failed" and counts["failed"] <= _LISTED:
            failures.append({"case": number, "reason": record["reason"]})
        for column, span in ranges.items():
            if figures.get(column) is not None:
                span.add(figures[column], number)
        if "threshold_A" in figures:
            thresholds.append(figures["threshold_A"] or math.inf)
            modes.update([figures["mode_name"]] if figures["threshold_A"] and figures["mode_name"] else [])
        # Warnings that differ only in their numbers and units are of one kind.
        for kind, text in {_QUANTITY.sub("", text): text for text in record["warnings"]}.items():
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
        "changed": [
            {"column": column, **asdict(span)}
            for column, span in ranges.items()
            if is_changed(span.lowest, span.highest)
        ],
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


def caution_about_quantiles(cases: int) -> str:
    """A sentence for the user; empty if the cases are enough."""
    if cases >= _ENOUGH:
        return ""
    # Whatever the distribution, the share below the k-th lowest of n draws has the beta distribution (k, n + 1 − k).
    mean = (1 + _SHARE * (cases - 1)) / (cases + 1)
    spread = sqrt(mean * (1 - mean) / (cases + 2))
    return (
        f"Quantiles of only {cases} case{'s' * (cases > 1)} are rough: ({100 * mean:.0f} ± {100 * spread:.0f}) % "
        f"of all machines lie below the {100 * _SHARE:g} % quantile. Take {_ENOUGH} seeds or more."
    )
