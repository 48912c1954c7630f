"""The static page that shows a night at a glance."""

import math
from html import escape
from pathlib import Path, PurePath
from typing import Any
from urllib.parse import quote

from .layout import NIGHT_LOG, ProductPaths

MARK = '<meta name="generator" content="p1640cube">'

_STYLE = """
:root { color-scheme: light dark; font: 15px system-ui, sans-serif; }
body { margin: 1.5rem; }
table { border-collapse: collapse; width: 100%; }
th, td { padding: .4rem .7rem; text-align: left; border-bottom: 1px solid #8885; }
th { position: sticky; top: 0; background: Canvas; }
td.number { white-space: nowrap; font-variant-numeric: tabular-nums; }
td.notes { overflow-wrap: anywhere; min-width: 14rem; }
img { display: block; width: 125px; height: 125px; object-fit: contain; image-rendering: pixelated; background: #222; }
.failed, .outdated { background: #e5393530; }
.doubt { background: #fbc02d40; }
"""
_HEADINGS = ("Collapsed cube", "Exposure", "Start (UTC)", "Length", "Method", "Offset x, y (px)", "Saturation", "Notes")
_SATURATION = {"none": "none", "later": "in later reads", "second": "at the second read", "first": "at the first read"}


def quick_look(rows: list[dict[str, Any]]) -> str:
    """From the rows of the night log; failures first, then the newest."""
    failed = sum(row["status"] != "done" for row in rows)
    doubted = sum(row["status"] == "done" and bool(row["message"]) for row in rows)
    ordered = sorted(rows, key=lambda row: row["status"] != "done")[::-1]
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
{MARK}
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="script-src 'none'">
<title>p1640cube quick look</title>
<style>{_STYLE}</style>
</head>
<body>
<h1>Quick look</h1>
<p>{len(rows) - failed} reduced, {doubted} of them with warnings; {failed} failed or outdated.
The same as a table: <a href="{NIGHT_LOG}">{NIGHT_LOG}</a>.</p>
<table>
<tr>{"".join(f"<th>{heading}</th>" for heading in _HEADINGS)}</tr>
{"".join(map(_row, ordered))}</table>
</body>
</html>
"""


def _row(row: dict[str, Any]) -> str:
    picture = ""
    if row["cube"]:
        thumbnail = ProductPaths.beside(Path(row["cube"])).thumbnail.as_posix()
        picture = (
            f'<a href="{quote(row["cube"])}"><img src="{quote(thumbnail)}" alt="collapsed cube" loading="lazy"></a>'
        )
    known = not math.isnan(row["dx"])
    offset = "<br>".join(
        f"{row[axis]:+.2f}" + (f" ± {row[f'{axis}_error']:.3f}" if row[f"{axis}_error"] else " given")
        for axis in ("dx", "dy")
    )
    status = "" if row["status"] == "done" else f"<b>{escape(row['status'])}</b> "
    cells = (
        ("", picture),
        ("", f"<b>{escape(row['object'])}</b><br>{escape(PurePath(row['raw']).name)}"),
        ("number", escape(row["start"]).replace("T", "<br>")),
        ("number", f"{row['exposure']:g} s" if known else ""),
        ("", escape(row["method"])),
        ("number doubt" if known and not row["offset_sure"] else "number", offset if known else ""),
        ("doubt" if row["saturation"] in ("first", "second") else "", _SATURATION.get(row["saturation"], "")),
        ("notes doubt" if row["message"] and not status else "notes", status + escape(row["message"])),
    )
    return (
        f'<tr class="{escape(row["status"])}">'
        + "".join(f'<td class="{kind}">{html}</td>' for kind, html in cells)
        + "</tr>\n"
    )
