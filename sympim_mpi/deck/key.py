"""One key of a deck: how it is declared, and how it is described in the manual, in `help` and to an editor."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from textwrap import wrap
from typing import Any

from pydantic import FailFast, Field

from sympim_mpi.deck.values import Choice, Count, File, Flag, Kind, ListOf, Quantity, SquareMatrix, Text

REQUIRED: Any = ...


@dataclass(frozen=True)
class Key:
    kind: Kind | None  # None for a table, or a list of tables
    meaning: str  # in Markdown, with links that start from docs/
    default: Any
    many: bool  # a list of tables
    only: tuple[str, ...]  # the forms of beam or shapes of cavity that it applies to; empty for all
    needed: tuple[str, ...]  # those that cannot do without it

    @property
    def unit(self) -> str:
        """That of a bare number, also within a list."""
        kind: Any = self.kind
        while hasattr(kind, "item"):
            kind = kind.item
        return kind.unit if isinstance(kind, Quantity) else ""

    @property
    def default_text(self) -> str:
        """As in a deck. It is empty if the key is simply absent by default."""
        if self.default is REQUIRED:
            return "required"
        if self.kind is None or self.default in (None, ""):
            return ""
        return re.sub(r"\.0\b", "", json.dumps(self.default))

    @property
    def description(self) -> str:
        """The meaning, followed by the words to choose from unless it names them all itself."""
        words = [f'`"{word}"`' for word in self.kind.words] if isinstance(self.kind, Choice) else []
        if all(word in self.meaning for word in words):
            return self.meaning
        return f"{self.meaning}: {', '.join(words[:-1])} or {words[-1]}"

    @property
    def brief(self) -> str:
        """The first sentence of the meaning, for a message."""
        return _without_links(self.meaning).partition(". ")[0].replace("`", "")

    @property
    def takes_several(self) -> bool:
        """Whether a list may stand in place of its one value."""
        return getattr(self.kind, "takes_several", False)

    def accepted_type(self, inner_table: str | None) -> str:
        """What a constructor takes for this key, as an annotation."""
        if inner_table:
            one = f"{inner_table} | dict[str, Any]"
            return f"Sequence[{one}]" if self.many else one
        if isinstance(self.kind, Choice):
            return f"Literal[{', '.join(map(json.dumps, self.kind.words))}] | str"
        for kinds, annotation in (
            (Quantity | Count, "SupportsFloat | str"),
            (ListOf | SquareMatrix, "Iterable[Any]"),
            (File, "str | Path"),
            (Flag, "bool"),
            (Text, "str"),
        ):
            if isinstance(self.kind, kinds):
                return f"{annotation} | Sequence[{annotation}]" if self.takes_several else annotation
        return "Any"


def key(
    kind: Kind | None,
    meaning: str,
    default: Any = None,
    *,
    only: str = "",
    needed: str = "",
    many: bool = False,
) -> Any:
    """Declare a key. `only` and `needed` list forms of beam or shapes of cavity, with spaces between.

    This is the only place that describes it: docs/generate.py takes its row in the manual from here.
    Neighbours with the same meaning, like those for x and y, share a row.
    """
    field = Field(default, description=meaning)
    if many:
        field.metadata.append(FailFast())  # only the first problem is reported, so seek no more
    field.metadata.append(Key(kind, meaning, default, many, tuple(only.split()), tuple(needed.split())))
    return field


def grouped(keys: Mapping[str, Key]) -> list[tuple[list[str], Key]]:
    """The keys in order, with those neighbours together that are described alike."""

    def facts(declared: Key) -> tuple[object, ...]:
        return declared.description, declared.unit, declared.default_text, declared.only

    groups: list[tuple[list[str], Key]] = []
    for name, declared in keys.items():
        if groups and facts(groups[-1][1]) == facts(declared):
            groups[-1][0].append(name)
        else:
            groups.append(([name], declared))
    return groups


def keys_in_a_docstring(keys: Mapping[str, Key], inner_tables: Mapping[str, str]) -> str:
    """The section "Parameters" of a table's docstring. `inner_tables` names the class of each key that has one."""
    lines = ["Parameters", "----------"]
    for names, declared in grouped(keys):
        inner = inner_tables.get(names[0])
        facts = [f"list of {inner}" if declared.many else inner or declared.unit]
        if default := {"true": "True", "false": "False"}.get(declared.default_text, declared.default_text):
            facts.append(default if declared.default is REQUIRED else f"default {default}")
        if declared.only:
            facts.append(f"only for {' or '.join(declared.only)}")
        lines.append(" : ".join(filter(None, [", ".join(names), ", ".join(filter(None, facts))])))
        lines += [f"    {line}" for line in wrap(_without_links(declared.description), 100)]
    return "\n".join(lines)


def _without_links(markdown: str) -> str:
    return re.sub(r"\[((?:[^\[\]`]|`[^`]*`)+)\]\([^)]*\)", r"\1", markdown)
