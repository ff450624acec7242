"""Write what is made from the code: the tables of deck.md and commands.md, and the deck's signatures for editors.

Run `python docs/generate.py` after changing a key or a help text. The prose around the tables is kept.
"""

import inspect
import re
import textwrap
from pathlib import Path

import typer

from sympim_mpi.cli.app import app
from sympim_mpi.deck import Deck
from sympim_mpi.deck.key import REQUIRED, grouped
from sympim_mpi.deck.table import Table, headers, inner_table, key_of

ROOT = Path(__file__).resolve().parents[1]
# Where the manual says more of a command.
GUIDES = {
    "run": "deck.md",
    "restart": "cluster.md#continuing",
    "threshold": "threshold.md",
    "equilibrium": "rings.md#the-equilibrium",
    "compare": "models.md#comparing-them",
    "scan": "scans.md",
    "modes": "walls.md#the-modes",
    "import": "import.md",
    "route": "lattices.md#what-route-shows",
    "wake": "wake.md",
    "plot": "plots.md",
}


def markdown_table(rows: list[list[str]]) -> str:
    lines = ["| " + " | ".join(cell.replace("|", "\\|") for cell in row) + " |\n" for row in rows]
    return "".join([lines[0], "|---" * len(rows[0]) + "|\n", *lines[1:]])


def with_table(text: str, rows: list[list[str]]) -> str:
    """The text, with these rows in place of the table whose first heading is the same."""
    table = re.search(rf"^\| {rows[0][0]} \|.*\n(?:\|.*\n)*", text, re.M)
    if table is None:
        return f"{text}{markdown_table(rows)}\n"
    return text[: table.start()] + markdown_table(rows) + text[table.end() :]


def key_rows(table: type[Table], page: str) -> list[list[str]]:
    """Keys that hold tables have sections of their own, and no row."""
    keys = {
        name: key_of(table, name)
        for name in table.model_fields
        if not inner_table(table, name) and not (table is Deck and f"## `[{name}]`" in page)
    }
    rows = [["Key", "Unit", "Default", "Meaning", "Only for"]]
    for names, key in grouped(keys):
        default = key.default_text
        if default and key.default is not REQUIRED and type(key.default) not in (int, float):
            default = f"`{default}`"
        rows.append([", ".join(f"`{name}`" for name in names), key.unit, default, key.description, ", ".join(key.only)])
    filled = [column for column in zip(*rows, strict=True) if any(column[1:])]
    return [list(row) for row in zip(*filled, strict=True)]


def deck_page(page: str) -> str:
    for table, header in headers().items():
        heading = "## Top level\n" if table is Deck else f"## `{header}`\n"
        if heading not in page:
            page = page.replace("## Limits\n", f"{heading}\n{table.__doc__.splitlines()[0]}\n\n## Limits\n")
        start = page.index(heading)
        end = page.index("\n## ", start) + 1
        page = page[:start] + with_table(page[start:end], key_rows(table, page)) + page[end:]
    return page


def as_cell(help_text: str) -> str:
    """A help's first paragraph, in the style of the manual's tables."""
    text = " ".join(help_text.partition("\n\n")[0].split()).removesuffix(".")
    text = re.sub(r"(?<![\w`])(--[a-z][\w-]*|[\w.]+=[\w=,.-]*(?:\"[^\"]*\")?(?<![.,]))", r"`\1`", text)
    return text[:1].lower() + text[1:]


def commands_page(page: str) -> str:
    command_rows = [["Command", "What it does"]]
    users: dict[tuple[str, str], list[str]] = {}  # of each flag that has one meaning
    for name, command in typer.main.get_command(app).commands.items():
        arguments = [parameter.metavar for parameter in command.params if parameter.param_type_name == "argument"]
        usage = f"`{' '.join([name, *arguments])}`"
        command_rows.append([f"[{usage}]({GUIDES[name]})" if name in GUIDES else usage, as_cell(command.help)])
        for option in (parameter for parameter in command.params if parameter.param_type_name == "option"):
            meaning = as_cell(option.help)
            if isinstance(option.default, str):
                meaning += f". By default `{option.default}`"
            users.setdefault((f"{option.opts[0]} {option.metavar or ''}".strip(), meaning), []).append(f"`{name}`")
    flag_rows = [[f"`{flag}`", ", ".join(names), meaning] for (flag, meaning), names in users.items()]
    flag_rows.sort(key=lambda row: -row[1].count(","))  # those of many commands first
    return with_table(with_table(page, command_rows), [["Flag", "For", "Meaning"], *flag_rows])


def constructor(table: type[Table]) -> str:
    lines = [f"class {table.__name__}Keys(Table):", "    def __init__(", "        self,", "        *,"]
    for parameter in inspect.signature(table).parameters.values():
        default = "" if parameter.default is parameter.empty else " = ..."
        lines.append(f"        {parameter.name}: {parameter.annotation}{default},")
    docstring = textwrap.indent(f'r"""{table.__doc__}\n"""', " " * 8)
    return "\n".join([*lines, "    ) -> None:", docstring])


def signatures_stub() -> str:
    imports = [f"from {table.__module__} import {table.__name__}" for table in headers() if table is not Deck]
    lines = [
        "# Written by docs/generate.py. Change the tables' keys, and not this file.",
        "# ruff: noqa",
        "# fmt: off",
        "from collections.abc import Iterable, Sequence",
        "from pathlib import Path",
        "from typing import Any, Literal, SupportsFloat",
        "",
        *sorted([*imports, "from sympim_mpi.deck.table import Table"]),
    ]
    return "\n\n".join(["\n".join(lines), *map(constructor, headers())]) + "\n"


def generated_files() -> dict[Path, str]:
    """What each file should hold."""
    deck = ROOT / "docs/deck.md"
    commands = ROOT / "docs/commands.md"
    return {
        commands: commands_page(commands.read_text(encoding="utf-8")),
        deck: deck_page(deck.read_text(encoding="utf-8")),
        ROOT / "sympim_mpi/deck/signatures.pyi": signatures_stub(),
    }


if __name__ == "__main__":
    for path, text in generated_files().items():
        path.write_text(text, encoding="utf-8")
