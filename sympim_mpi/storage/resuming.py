"""The rules for going on with earlier work in a folder, which runs, searches, comparisons and scans share.

    The folder holds        no flag    --resume     --overwrite
    nothing                 begin      begin        begin
    this kind of work       refuse     continue     replace
    other results           refuse     refuse       replace

Work goes on only with the input that it began with, apart from the keys that cannot contradict what is stored.
Nothing is removed until the input has been checked: `OutputFolder.begin` comes after that.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from sympim_mpi.base.errors import InputError
from sympim_mpi.storage.folder import OutputFolder

_KEYS_NAMED = 8


class Resumable(NamedTuple):
    """A kind of work that can be stopped and continued."""

    name: str  # as messages call it
    changeable: tuple[str, ...] = ()  # keys of the deck, and whole tables

    def continues_in(
        self,
        output: OutputFolder,
        is_begun: Callable[[], bool],
        *,
        resume: bool,
        overwrite: bool,
        is_occupied: Callable[[], bool] | None = None,
    ) -> bool:
        """Whether to continue what the folder holds. Collective, as both functions must be.

        `is_begun` tells whether the folder holds this kind of work, and `is_occupied` whether it holds any results.
        """
        if resume and overwrite:
            raise InputError("--resume keeps the earlier results, and --overwrite removes them. Give only one.")
        if overwrite:
            return False
        # In this order, since another job may be beginning the same work just now. It marks the work as begun first.
        occupied = is_occupied() if is_occupied else bool(output.ranks.on_root(output.results))
        begun = is_begun()
        if begun and not resume:
            raise InputError(
                f"{output.path} already holds results. Continue with --resume, replace them with --overwrite, "
                "or choose another --output."
            )
        if occupied and not begun:
            raise InputError(
                f"{output.path} already holds results, but nothing from which a {self.name} can go on. "
                "Replace them with --overwrite, or choose another --output."
            )
        return begun

    def refuse_changes(self, changes: Iterable[str]) -> None:
        """`changes` names the keys, flags or files that differ from those with which the work began."""
        refused = [key for key in changes if not {key, key.partition(".")[0]} & set(self.changeable)]
        if not refused:
            return
        named = ", ".join(refused[:_KEYS_NAMED])
        if len(refused) > _KEYS_NAMED:
            named += f" and {len(refused) - _KEYS_NAMED} more"
        allowed = f" A continued {self.name} can change only {', '.join(self.changeable)}." if self.changeable else ""
        raise InputError(f"{self.refusal(f'{named}: not as when this {self.name} began', 'Undo it')}{allowed}")

    def refusal(self, cause: str, mend: str) -> InputError:
        """For work that cannot go on as things are."""
        return InputError(f"{cause}. {mend}, or begin a new {self.name} with --overwrite or in another folder.")
