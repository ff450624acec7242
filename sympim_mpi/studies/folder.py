"""How a study knows its own folder."""

from collections.abc import Sequence

from sympim_mpi.storage.folder import OutputFolder

MODELS = ("thick", "linear", "thin")  # a comparison's runs, each in a folder of that name


def holds_study(output: OutputFolder, study: str, names: Sequence[str]) -> bool:
    """Collective. Whether one of the study's files or folders is there, and no other work has followed it."""
    summary = output.read_summary()
    has_files = output.ranks.on_root(lambda: any((output.path / name).exists() for name in names))
    return has_files and (not summary or summary.get("study") == study)
