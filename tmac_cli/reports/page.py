"""A run as one HTML page, which needs no script, no other file and no network."""

import base64
import math
import shlex
from html import escape
from typing import Any

from tmac_cli.core.sizes import format_shape
from tmac_cli.pipeline.column_findings import error_text, worst_first
from tmac_cli.result import ColumnReport

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; max-width: 70em; margin: 2em auto;
  padding: 0 1em; overflow-wrap: anywhere }
pre { background: #f3f4f6; padding: .7em; white-space: pre-wrap }
table { border-collapse: collapse }
th, td { padding: .2em .9em; border-bottom: 1px solid #ddd; text-align: right }
th:nth-child(-n+2), td:nth-child(-n+2) { text-align: left }
.warnings { background: #fff4e5; border-left: 4px solid #e8590c; padding: .6em 2em }
img { max-width: 100% }
footer { color: #666; font-size: small; margin-top: 2em }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_CAUTION = (
    "Errors are measured on observations that were hidden from the fit. They hold if the gaps are "
    "like the observations. Fills are estimates, not measurements."
)


def build_page(log: dict[str, Any], picture: bytes) -> str:
    """`picture` is a PNG."""
    title, output = f"Gaps filled in {log['input']['path']}", log.get("output") or {}
    command = log.get("command") or shlex.join(
        ["tmac", "complete", log["input"]["path"], "-o", output.get("path", "…")]
    )
    columns = [ColumnReport(**each) for each in log["result"].get("columns") or ()]
    image = f"data:image/png;base64,{base64.b64encode(picture).decode()}"
    parts = [
        '<!DOCTYPE html>\n<html lang="en">\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width">',
        _tag("title", title),
        f"<style>{_STYLE}</style>",
        _tag("h1", title),
        _tag("pre", command),
        *(_tag("p", each) for each in _facts(log, columns)),
        _list("Warnings", log.get("warnings") or []),
        _table(columns),
        f'<h2>Pictures</h2>\n<img alt="The data with its fills, and the fit" src="{image}">',
        _list("Notes", log.get("notes") or []),
        _tag("footer", f"{_CAUTION} Made by tmac {log.get('tmac_version', '')}."),
        "</html>\n",
    ]
    return "\n".join(filter(None, parts))


def _facts(log: dict[str, Any], columns: list[ColumnReport]) -> list[str]:
    given, result = log["input"], log["result"]
    size = math.prod(given["shape"])
    gaps = size - given["observed"]
    counts = f"The data is {format_shape(given['shape'])}, with {gaps:,} gaps ({gaps / size:.1%})."
    if not log.get("output"):
        return [f"{counts} The run was interrupted, and wrote no result."]
    if (filled := result.get("filled")) is not None:
        counts += f" {filled:,} entries were filled, and {max(gaps - filled, 0):,} left empty."
    facts = [f"{counts} The result is in {log['output']['path']}."]
    if not columns and (error := result.get("holdout_error")) is not None:
        rmse = result.get("holdout_rmse")
        typical = "" if rmse is None else f", a typical error of {error_text('number', rmse)}"
        facts.append(f"The fills have an estimated relative error of {error:.3g}{typical}.")
    if outliers := result.get("outliers"):
        facts.append(f"Observations that were taken as outliers: {outliers:,}.")
    return facts


def _table(columns: list[ColumnReport]) -> str:
    if not columns:
        return ""
    heads = ("column", "kind", "observed", "filled", "typical error", "of the plain fill")
    rows = ["".join(_tag("th", head) for head in heads)]
    for each in [*worst_first(columns), *(each for each in columns if not each.filled)]:
        errors = [
            error_text(each.kind, e) * bool(each.filled)
            for e in (each.holdout_rmse, each.baseline_rmse)
        ]
        cells = (each.name, each.kind, f"{each.observed:,}", f"{each.filled:,}", *errors)
        rows.append("".join(_tag("td", cell) for cell in cells))
    body = "\n".join(f"<tr>{row}</tr>" for row in rows)
    return (
        "<h2>Columns</h2>\n<p>The worst first. The plain fill is a straight line across each gap "
        f"of a series, and otherwise the mean.</p>\n<table>\n{body}\n</table>"
    )


def _list(heading: str, items: list[str]) -> str:
    body = "\n".join(_tag("li", item) for item in items)
    return body and f'<h2>{heading}</h2>\n<ul class="{heading.lower()}">\n{body}\n</ul>'


def _tag(name: str, text: str) -> str:
    shown = "".join(letter if letter.isprintable() else "?" for letter in str(text))
    return f"<{name}>{escape(shown)}</{name}>"
