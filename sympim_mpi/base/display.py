"""Summaries, decks and pictures as HTML, for a report or a notebook."""

from base64 import b64encode
from html import escape
from typing import Any

_MOST_ROWS = 1000
_MOST_VALUES = 64


def as_image(png: bytes, caption: str) -> str:
    return f'<img alt="{escape(caption)}" src="data:image/png;base64,{b64encode(png).decode()}">'


def as_html(value: Any) -> str:
    """Anything that JSON can hold. Text is escaped."""
    if isinstance(value, dict):
        rows = [f"<tr><th>{escape(key)}</th><td>{as_html(own)}</td></tr>" for key, own in value.items() if own != []]
        return "\n".join(["<table>", *rows, "</table>"])
    if not isinstance(value, list):
        return "–" if value is None else f"{value:.12g}" if isinstance(value, float) else escape(str(value))
    if not (value and all(isinstance(item, dict) for item in value)):
        return f"[{', '.join(map(as_html, value[:_MOST_VALUES]))}{_more(value, _MOST_VALUES)}]"
    items = value[:_MOST_ROWS]
    keys = list(dict.fromkeys(key for item in items for key in item))
    if len(keys) > 9:
        table = as_html({str(number): item for number, item in enumerate(items)})
    else:
        rows = ["".join(f"<th>{escape(key)}</th>" for key in keys)]
        rows += ["".join(f"<td>{as_html(item.get(key))}</td>" for key in keys) for item in items]
        table = "\n".join(["<table>", *(f"<tr>{row}</tr>" for row in rows), "</table>"])
    table += _more(value, _MOST_ROWS)
    return table if len(value) <= 20 else f"<details><summary>{len(value):,} entries</summary>{table}</details>"


def _more(items: list[Any], shown: int) -> str:
    return f" and {len(items) - shown:,} more" * (len(items) > shown)
