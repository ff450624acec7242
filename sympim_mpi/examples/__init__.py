"""The decks that come with the program. The first comment line of each describes it."""

from importlib.resources import files

from sympim_mpi.base.errors import InputError

DEFAULT = "default"


def names() -> list[str]:
    entries = (entry.name for entry in files(__name__).iterdir())
    return sorted(entry.removesuffix(".toml") for entry in entries if entry.endswith(".toml"))


def read(name: str) -> str:
    """The TOML text of an embedded deck."""
    if name not in names():
        raise InputError(f"There is no embedded deck {name!r}. Choose one of: {', '.join(names())}.")
    return files(__name__).joinpath(f"{name}.toml").read_text(encoding="utf-8")


def description(name: str) -> str:
    return next((line.lstrip("# ") for line in read(name).splitlines() if line.startswith("#")), "")
