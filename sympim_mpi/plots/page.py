"""report.html: one page that needs no other file and runs no script."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

from sympim_mpi.base.display import as_html, as_image
from sympim_mpi.storage.drawings import SIGNATURE

_START = f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="generator" content="{SIGNATURE}">"""
_HEAD = """\
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.45 system-ui, sans-serif; color: #222; background: white; }
body { max-width: 70em; margin: 2em auto; padding: 0 1em; }
img { max-width: 100%; }
figure { margin: 2.5em 0; }
figcaption { color: #555; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { text-align: left; vertical-align: top; padding: 0.1em 1em 0.1em 0; }
th { font-weight: 600; }
tr + tr { border-top: 1px solid #e6e6e6; }
summary { cursor: pointer; }
h1, p, figcaption { overflow-wrap: anywhere; }
.tables { overflow-x: auto; }
.finding { font-size: 1.15em; margin: 0.4em 0; }
.note { border-left: 4px solid #e69f00; padding-left: 0.8em; }
</style>"""


def page(
    title: str,
    findings: Sequence[str],
    notes: Sequence[str],
    pictures: Sequence[tuple[str, bytes]],
    sections: Mapping[str, Any],
) -> str:
    """`pictures` are captions with their PNG. Each section is a heading with anything that JSON can hold."""
    lines = [_START, _HEAD, f"<title>{escape(title)}</title>", "</head>", "<body>", f"<h1>{escape(title)}</h1>"]
    lines += [f'<p class="finding">{escape(finding)}</p>' for finding in findings]
    lines += [f'<p class="note">{escape(note)}</p>' for note in notes]
    for caption, png in pictures:
        image = as_image(png, caption)
        lines.append(f"<figure>{image}<figcaption>{escape(caption)}</figcaption></figure>")
    for name, content in sections.items():
        if content:
            lines += [f"<h2>{escape(name)}</h2>", f'<div class="tables">{as_html(content)}</div>']
    return "\n".join([*lines, "</body>", "</html>", ""])
