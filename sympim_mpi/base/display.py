"""Summaries, decks and pictures as HTML, for a report or a notebook."""

from base64 import b64encode
from collections.abc import Iterable
from html import escape
from typing import Any

_MOST_ROWS = 1000
_MOST_COLUMNS = 11
_MOST_VALUES = 64


def as_image(png: bytes, caption: str) -> str:
    return f'<img alt="{escape(caption)}" src="data:image/png;base64,{b64encode(png).decode()}">'


def as_html(value: Any) -> str:
    """Anything that JSON can hold. Text is escaped."""
    if isinstance(value, dict):
        return _table(f"<th>{escape(key)}</th><td>{as_html(entry)}</td>" for key, entry in value.items() if entry != [])
    if isinstance(value, list):
        if value and all(isinstance(item, dict) for item in value):
            return _records(value)
        return f"[{', '.join(map(as_html, value[:_MOST_VALUES]))}{_more(value, _MOST_VALUES)}]"
    if value is None:
        return "–"
    return f"{value:.12g}" if isinstance(value, float) else escape(str(value))


def _records(records: list[dict[str, Any]]) -> str:
    """A row for each; or a table for each, if they have too many keys. A long list is folded away."""
    shown = records[:_MOST_ROWS]
    keys = list(dict.fromkeys(key for record in shown for key in record))
    if len(keys) > _MOST_COLUMNS:
        table = as_html({str(number): record for number, record in enumerate(shown)})
    else:
        header = "".join(f"<th>{escape(key)}</th>" for key in keys)
        rows = ("".join(f"<td>{as_html(record.get(key))}</td>" for key in keys) for record in shown)
        table = _table([header, *rows])
    table += _more(records, _MOST_ROWS)
    return table if len(records) <= 20 else f"<details><summary>{len(records):,} entries</summary>{table}</details>"


def _table(rows: Iterable[str]) -> str:
    return "\n".join(["<table>", *(f"<tr>{row}</tr>" for row in rows), "</table>"])


def _more(items: list[Any], shown: int) -> str:
    return f" and {len(items) - shown:,} more" * (len(items) > shown)
