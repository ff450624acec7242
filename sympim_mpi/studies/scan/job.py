"""Taking a scan to its end in a folder: starting or continuing it, checking its cases, and running them.

The public functions are collective, and return what summary.json holds. Its "status" is "finished" once every case
has ended, well or not; "stopped" after a signal or at the wall time; and "running" while other jobs hold the rest.
"""

import math
import os
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from sympim_mpi.base.errors import InputError, ModelWarning, RunError, warn
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.base.progress import Counter, announcing_to
from sympim_mpi.base.stopping import StopRequest
from sympim_mpi.builder.lattice_file import load_lattice
from sympim_mpi.deck import Deck
from sympim_mpi.deck.values import Choice, Count
from sympim_mpi.kernel.driver import load_loop
from sympim_mpi.storage.files import write_json, writing
from sympim_mpi.storage.folder import SUMMARY, SUMMARY_VERSION, OutputFolder, Summary
from sympim_mpi.studies.scan import folder as files
from sympim_mpi.studies.scan import sharing
from sympim_mpi.studies.scan.cases import Cases
from sympim_mpi.studies.scan.folder import Record, ScanPlan
from sympim_mpi.studies.scan.studies import STUDIES
from sympim_mpi.studies.scan.table import summarise, write_tables

# Called on the first rank, with the cases that have ended and the number of all.
Progress = Callable[[int, int], None]


def run_scan(
    cases: Cases,
    folder: Path,
    ranks: Ranks,
    *,
    study: str = "run",
    ranks_per_case: int | str = 1,
    resume: bool = False,
    overwrite: bool = False,
    keep_checkpoints: bool = False,
    walltime: float | None = None,
    progress: Progress | None = None,
) -> Summary:
    """With `resume`, any number of jobs may work on the same scan at once."""
    study = _read("--study", Choice(*STUDIES), study)
    plan = ScanPlan(
        cases, study, _read("--ranks-per-case", Count(1), ranks_per_case), keep_checkpoints=keep_checkpoints
    )
    if cases.seeds and not _has_scatter(cases, study):
        warn(
            "--seeds: no cavity states a scatter, so the seeds may all give the same result. Add one, like "
            "cavity.0.frequency_spread. For the beam's own random numbers, vary beam.seed or beam.train.seed."
        )
    with StopRequest(walltime) as stop, OutputFolder(folder, ranks, shared=resume) as output:
        is_begun = partial(ranks.on_root, lambda: files.holds_a_scan(output.path))
        is_occupied = partial(ranks.on_root, lambda: files.holds_results(output.path))
        if files.SCAN.continues_in(output, is_begun, resume=resume, overwrite=overwrite, is_occupied=is_occupied):
            stored = ranks.on_root(lambda: ScanPlan.read(output.path))
            stored.refuse_another(plan)
            plan.files = stored.files
            plan.cases = replace(plan.cases, noise_keys=stored.cases.noise_keys)
        return _ScanJob(plan, output, stop, walltime, progress).complete(overwrite=overwrite)


def restart_scan(
    folder: Path, ranks: Ranks, *, walltime: float | None = None, progress: Progress | None = None
) -> Summary:
    """Continue the scan in a folder, without its deck."""
    with StopRequest(walltime) as stop, OutputFolder(folder, ranks, shared=True) as output:
        plan = ranks.on_root(lambda: ScanPlan.read(output.path))
        return _ScanJob(plan, output, stop, walltime, progress).complete()


def _read(flag: str, kind: Choice | Count, value: object) -> Any:
    try:
        return kind.read(value)
    except InputError as error:
        raise InputError(f"{flag}: {error}") from None


def _has_scatter(cases: Cases, study: str) -> bool:
    if any("_spread" in axis.key for axis in cases.axes):
        return True
    deck = cases.deck_of(0)
    if (ring := deck.ring) and study in ("run", "threshold"):
        train = deck.beam.train
        is_jittered = train and (train.time_jitter or train.offset_jitter or train.charge_jitter)
        if is_jittered or ring.energy_spread or ring.geometric_emittance_x or ring.geometric_emittance_y:
            return True
    tables = [cavity.model_dump() for cavity in deck.cavity]
    if deck.route and deck.route.file:
        try:
            with warnings.catch_warnings(action="ignore"):  # each case gives them
                tables += [table for table, _ in load_lattice(deck).definitions]
        except InputError:  # the check of the cases reports it
            return True
    return any(value for table in tables for name, value in table.items() if "_spread" in name)


def _named_files(value: object) -> Iterator[str]:
    if isinstance(value, Path):
        yield str(value)
    elif isinstance(value, dict | list | tuple):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from _named_files(inner)


class _ScanJob:
    """One launch of the program, working on a scan."""

    def __init__(
        self, plan: ScanPlan, output: OutputFolder, stop: StopRequest, walltime: float | None, progress: Progress | None
    ) -> None:
        self.plan = plan
        self.study = STUDIES[plan.study]
        self.output = output
        self.folder = output.path
        self.ranks = output.ranks
        self.stop = stop
        self.walltime = walltime
        self.progress = progress if self.ranks.rank == 0 else None
        self._next_report = 0.0

    def complete(self, *, overwrite: bool = False) -> Summary:
        with sharing.groups_of(self.ranks, self.plan.ranks_per_case) as (group, place, groups):
            if self.plan.files is None:
                self.plan = replace(self.plan, files=self._check(group, place, groups))
            else:
                self.ranks.on_root(self.plan.refuse_changed_files)
            if self.study.tracks:
                load_loop(self.ranks)  # all together, or each group would compile it for itself
            if overwrite:
                self.output.begin(overwrite=True)
            else:
                self.output.create()
            tickets = self.ranks.on_root(lambda: self._begin(overwrite))
            failure = None
            stopped = True
            try:
                if self.plan.files is not None:
                    stopped = self._work(group, tickets)
            except RunError as error:  # the scan's own files cannot be written
                failure = error
            self.ranks.wait(self._report)
        with self.ranks.together():
            if failure:
                raise failure
        stopped = any(self.ranks.gather(stopped))
        summary = self.ranks.on_root(lambda: self._end(tickets, stopped))
        for kind in summary["warnings"]:
            others = f" and {kind['cases'] - 1:,} more" * (kind["cases"] > 1)
            warn(f"case {kind['first_case']}{others}: {kind['text']}")
        return summary

    def _check(self, group: Ranks, place: int, groups: int) -> dict[str, int] | None:
        """Refuse the first bad case. Returns the checksums of the decks' files, or None if a signal came first."""
        numbers = range(place, self.plan.cases.count, groups)
        named: set[str] = set()
        # Reading a deck is quick, so a slip in the last case is found before any machine is built.
        self._refuse_first_bad(numbers, group, lambda deck, _: named.update(_named_files(deck.model_dump())))
        if self.study.check:
            self._refuse_first_bad(numbers, group, self.study.check)
        if any(self.ranks.gather(self.stop.signalled)):
            return None
        names = set().union(*self.ranks.gather(named))
        return self.ranks.on_root(lambda: files.checksums(filter(os.path.isfile, names)))

    def _refuse_first_bad(self, numbers: range, group: Ranks, check: Callable[[Deck, Ranks], object]) -> None:
        """Collective. Each group checks the cases with its `numbers`."""
        cases = self.plan.cases
        refusal: tuple[float, str] = (math.inf, "")
        counter = Counter("Checking this rank's case" if numbers.step > 1 else "Checking case", len(numbers))
        for number in numbers:
            if group.max([int(self.stop.signalled)])[0]:
                break
            counter.count()
            try:
                with warnings.catch_warnings(action="ignore"):  # the case gives them again when it runs
                    check(cases.deck_of(number), group)
            except InputError as error:
                refusal = number, f"{cases.name_of(number)}: {error}"
                break
            except RunError:  # not the deck's fault, so the case gets it in its row
                continue
        if message := min(self.ranks.gather(refusal))[1]:
            raise InputError(message)

    def _begin(self, overwrite: bool) -> Path:
        with writing(self.folder):
            if overwrite:
                files.remove_scan(self.folder)
            with sharing.one_job_at_a_time(self.folder):
                if (self.folder / files.PLAN).exists():
                    stored = ScanPlan.read(self.folder)
                    stored.refuse_another(self.plan)
                    replace(self.plan, files=stored.files or self.plan.files).write(self.folder)
                else:
                    self.plan.write(self.folder)
                (self.folder / files.RECORDS).mkdir(exist_ok=True)
                # A case that has failed is tried again, since the cause may have been a full disk or the like.
                for number in range(self.plan.cases.count):
                    if (record := files.read_record(self.folder, number)) and record["status"] == "failed":
                        files.record_path(self.folder, number).unlink()
                self._publish("running")
            return sharing.new_tickets(self.folder)

    def _work(self, group: Ranks, tickets: Path) -> bool:
        """Run cases until none is left to claim. Returns whether a stop came first."""
        count = self.plan.cases.count
        has_worked = False
        claims = sharing.claim_cases(tickets, count, lambda number: not files.read_record(self.folder, number))

        def next_case() -> int | None:
            with writing(self.folder):
                return next(claims, None)

        with closing(claims):
            # A job whose wall time ends during the checks must still get somewhere.
            while not group.max([int(self.stop.signalled or (self.stop.expired and has_worked))])[0]:
                self._report()
                if (number := group.on_root(next_case)) is None:
                    return False
                if not self._run_case(number, group):
                    break
                has_worked = True
        return True

    def _run_case(self, number: int, group: Ranks) -> bool:
        """Whether the case has ended, and was not stopped."""
        folder = files.case_folder(self.folder, number)
        started = time.perf_counter()
        record: Record = {"status": "finished", "figures": {}, "reason": None}
        try:
            with self._noting_warnings(number, group), announcing_to(None):
                deck: Deck = self.plan.cases.deck_of(number)
                summary = self.study.run(
                    deck,
                    folder,
                    group,
                    keep_checkpoints=self.plan.keep_checkpoints,
                    walltime=self.walltime,
                    progress=self._report,
                )
                if summary["status"] == "stopped":
                    return False
                record["figures"] = group.on_root(lambda: self.study.figures(summary, folder))
                group.on_root(lambda: files.write_modes(self.folder, number, self.study.modes(summary)))
        except (InputError, RunError) as error:
            record |= {"status": "failed", "reason": self._one_line(error)}
        except (Exception, KeyboardInterrupt) as error:
            if group.size > 1:  # the other ranks of the group know nothing of it, and would wait for ever
                raise
            if isinstance(error, KeyboardInterrupt):  # during the case's set-up, or a second Ctrl-C
                return False
            record |= {"status": "failed", "reason": f"{type(error).__name__}: {self._one_line(error)}"}

        def keep() -> None:
            record["warnings"] = files.noted_warnings(self.folder, number)
            record["wall_time_s"] = round(time.perf_counter() - started, 3)
            write_json(files.record_path(self.folder, number), record)
            if record["status"] == "finished" and not self.plan.keep_checkpoints:
                files.remove_checkpoints(self.folder, number)

        group.on_root(keep)
        return True

    @contextmanager
    def _noting_warnings(self, number: int, group: Ranks) -> Iterator[None]:
        def note(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
            if not issubclass(category, ModelWarning):
                show(message, category, *place, **more)
            elif group.rank == 0:
                files.note_warning(self.folder, number, self._one_line(message))

        show = warnings.showwarning
        with warnings.catch_warnings(action="always", category=ModelWarning):
            warnings.showwarning = note
            yield

    def _one_line(self, message: object) -> str:
        """Without the scan's folder, so that a row does not depend on where the scan is."""
        return " ".join(str(message).replace(str(self.folder / files.CASES), files.CASES).split())

    def _report(self, *_: int) -> None:
        if self.progress and (started := time.monotonic()) >= self._next_report:
            self.progress(files.count_records(self.folder), self.plan.cases.count)
            # Counting a large scan's records is slow, and may take only a small share of this rank's time.
            self._next_report = started + max(0.2, 100 * (time.monotonic() - started))

    def _end(self, tickets: Path, stopped: bool) -> Summary:
        self._next_report = 0.0
        self._report()
        sharing.remove_tickets(tickets)
        with writing(self.folder), sharing.one_job_at_a_time(self.folder):
            return self._publish("stopped" if stopped else "running")

    def _publish(self, status_if_unfinished: str) -> Summary:
        # The summary is taken first, so that the table never has fewer rows done than the summary says.
        summary = summarise(self.plan, self.folder)
        write_tables(self.plan, self.folder)
        status = status_if_unfinished if summary["cases"]["waiting"] else "finished"
        summary = {"format_version": SUMMARY_VERSION, "status": status, **summary, "ranks": self.ranks.size}
        write_json(self.folder / SUMMARY, summary)
        return summary
