"""These functions return the pieces of HTML that both reports are made of.

Each escapes the titles and text that it is given. `parts` and `pictures` are HTML already.
"""

import base64
import io
from argparse import Namespace
from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING

from spbss_ext._base import __version__
from spbss_ext._base.checks import listing, require
from spbss_ext._result import SBSSResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PICTURE_INCHES, DPI = (4.4, 3.7), 110  # one chart each, so that a phone can stack them
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 66em; margin: 1em auto; padding: 0 1em;
       color: #111; background: #fff; overflow-wrap: anywhere }
h1 { font-size: 1.6em; line-height: 1.25 } h3 { margin: 1.2em 0 0 } p { max-width: 46em }
.row { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(19em, 100%), 1fr)) }
.row img { width: 100%; max-width: 30em; height: auto }
.wide { overflow-x: auto } table { border-collapse: collapse }
th, td { text-align: left; vertical-align: top; padding: .15em 1em .15em 0 }
th, .wide td { overflow-wrap: normal } .wide td { white-space: nowrap }
@media (max-width: 30em) { table { font-size: 13px } th, td { padding-right: .6em } }
.badge { display: inline-block; padding: 0 .6em; border-radius: .3em; font-size: .9em }
.good { background: #d9f0d3 } .doubtful { background: #fff4d6 }
.warnings { background: #fff4d6; border-left: 4px solid #d90; padding: .7em 1em .7em 2em }
"""


def picture(description: str, draw: Callable[["Axes"], object]) -> str:
    """Call `draw` on new axes, and return the chart as an image with its PNG data inline."""
    figure = require("matplotlib.figure", "cli").Figure(PICTURE_INCHES, DPI, layout="constrained")
    canvas = require("matplotlib.backends.backend_agg", "cli").FigureCanvasAgg(figure)
    draw(figure.subplots())
    buffer = io.BytesIO()
    canvas.print_png(buffer, metadata={"Software": None})  # savefig would draw it twice
    source = f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
    return f'<img alt="{escape(description)}" src="{source}">'


def row(pictures: Iterable[str], title: str = "", label: str = "") -> str:
    """Return pictures side by side, which a narrow screen stacks. The `label` is a `badge`."""
    heading = f"<h3>{escape(title)}</h3>" if title else ""
    return f'{heading}{label}<div class="row">{"".join(pictures)}</div>'


def rounded(value: float) -> str:
    """Keep three digits, and write an exponent only where it saves room."""
    return f"{float(f'{value:.3g}'):g}"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>" if text else ""


def lead(finding: str, text: str) -> str:
    """Return a paragraph that opens with a finding in bold."""
    return f"<p><b>{escape(finding)}.</b> {escape(text)}</p>"


def badge(text: str, *, good: bool) -> str:
    return f'<span class="badge {"good" if good else "doubtful"}">{escape(text)}</span>'


def section(title: str, text: str, *parts: str) -> str:
    return "\n".join([f"<h2>{escape(title)}</h2>", paragraph(text), *parts])


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    head = "".join(f"<th>{escape(heading)}" for heading in headings)
    lines = ("<tr>" + "".join(f"<td>{escape(str(cell))}" for cell in cells) for cells in rows)
    return f'<div class="wide"><table><tr>{head}{"".join(lines)}</table></div>'


def settings(args: Namespace, fit: SBSSResult, n_rows: int, more: Mapping[str, object]) -> str:
    """List what was read and how it was separated, and `more`. What is unset is left out."""
    counts = zip(fit.kernels, fit.pair_counts, strict=True)
    facts = {
        "File": args.file.name,
        "Rows used": f"{fit.n_samples:,} of {n_rows:,}",
        "Coordinates": f"{', '.join(args.coords or ['from the file'])} ({fit.metric})",
        "CRS": fit.crs,
        "Columns": ", ".join(fit.variable_names),
        "Transform": args.transform,
        "Censored values": args.censored != "error" and args.censored,
        "Codes for no data": ", ".join(args.na_values or []),
        "Time": args.time,
        "Groups": args.groups,
        "Estimator": f"{fit.method}, {fit.scatter} matrices{', refined' if fit.refined else ''}",
        "Kernels": listing((f"{kernel!r} with {count:,} pairs" for kernel, count in counts), 40),
        "Whitening": fit.whitening,
        "Sweeps": fit.n_sweeps,
        "Converged": "yes" if fit.converged else "NO",
        **more,
        "Version": f"spbss_ext {__version__}",
    }
    lines = (f"<tr><th>{name}<td>{escape(str(value))}" for name, value in facts.items() if value)
    return section("Settings", "", f"<table>{''.join(lines)}</table>")


def page(title: str, warnings: Sequence[str], parts: Iterable[str]) -> str:
    """Return a whole document, with any warnings above its parts."""
    items = "".join(f"<li>{escape(text)}" for text in warnings)
    return "\n".join(
        [
            '<!doctype html><html lang="en"><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            '<link rel="icon" href="data:,">',
            f"<title>{escape(title)}</title><style>{STYLE}</style><h1>{escape(title)}</h1>",
            f'<h2>Warnings</h2><ul class="warnings">{items}</ul>' if items else "",
            *parts,
            "</html>",
        ]
    )
