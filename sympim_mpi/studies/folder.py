"""A study's folder, and its rules for --resume and --overwrite."""

from collections.abc import Sequence

from sympim_mpi.base.errors import InputError
from sympim_mpi.storage.folder import RESUME_OR_OVERWRITE, OutputFolder, refuse_both

MODELS = ("thick", "linear", "thin")  # a comparison's runs, each in a folder of that name


def claim(output: OutputFolder, study: str, own: Sequence[str], *, resume: bool, overwrite: bool) -> bool:
    """Collective. Whether to continue from the study's `own` files or folders; refuses other results."""
    refuse_both(resume=resume, overwrite=overwrite)
    if overwrite:
        return False
    summary = output.read_summary()
    begun = output.ranks.on_root(lambda: any((output.path / name).exists() for name in own))
    if not begun or (summary and summary.get("study") != study):
        output.refuse_results(f"`{study}` cannot continue them. Use --overwrite, or choose another --output.")
    elif not resume:
        raise InputError(f"{output.path} already holds results. {RESUME_OR_OVERWRITE}")
    return begun
