"""How a study knows its own folder."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from sympim_mpi.base.parallel import Ranks
from sympim_mpi.storage.folder import OutputFolder

MODELS = ("thick", "linear", "thin")  # a comparison's runs, each in a folder of that name


@contextmanager
def optional_folder(folder: Path | None, ranks: Ranks, *, overwrite: bool) -> Iterator[OutputFolder | None]:
    """Collective. For a study that cannot be resumed, and writes nothing unless it is given a folder."""
    if not folder:
        yield None
        return
    with OutputFolder(folder, ranks) as output:
        if not overwrite:
            output.refuse_results("Replace them with --overwrite, or choose another --output.")
        yield output


def holds_study(output: OutputFolder, study: str, names: Sequence[str]) -> bool:
    """Collective. Whether one of the study's files or folders is there, and no other work has followed it."""
    summary = output.read_summary()
    has_files = output.ranks.on_root(lambda: any((output.path / name).exists() for name in names))
    return has_files and (not summary or summary.get("study") == study)
