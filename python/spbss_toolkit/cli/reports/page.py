"""These functions return the pieces of HTML that both reports are made of.

Each escapes the titles and text that it is given. `parts` and `pictures` are HTML already.
"""

from argparse import Namespace
from collections.abc import Iterable, Mapping, Sequence
from html import escape

from spbss_ext._base import __version__
from spbss_ext._base.checks import listing
from spbss_ext._result import SBSSResult

LONG_CELL = 30  # letters, from which a cell of a table may wrap
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 66em; margin: 1em auto; padding: 0 1em;
       color: #111; background: #fff; overflow-wrap: anywhere }
h1 { font-size: 1.6em; line-height: 1.25 } h3 { margin: 1.2em 0 0 } p { max-width: 46em }
.row { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(19em, 100%), 1fr)) }
.row img { width: 100%; max-width: 30em; height: auto }
.sheet { display: grid; grid-template-columns: repeat(auto-fill, minmax(9.5em, 1fr)); gap: .8em }
.sheet figure { margin: 0; font-size: .8em } .sheet img { width: 100%; max-height: 16em;
       object-fit: contain; object-position: left }
.row, figure, tr { break-inside: avoid } h2, h3 { break-after: avoid }
pre { white-space: pre-wrap; background: #f3f3f3; padding: .6em }
.wide { overflow-x: auto } table { border-collapse: collapse }
th, td { text-align: left; vertical-align: top; padding: .15em 1em .15em 0 }
th, .wide td { overflow-wrap: normal } .wide tr + tr { border-top: 1px solid #e4e4e4 }
.wide td { white-space: nowrap } .wide td.long { white-space: normal; min-width: 17em }
@media (max-width: 30em) { table { font-size: 13px } th, td { padding-right: .6em } }
.badge { display: inline-block; padding: 0 .6em; border-radius: .3em; font-size: .9em;
         margin-right: .4em }
.good { background: #d9f0d3 } .doubtful { background: #fff4d6 }
.warnings { background: #fff4d6; border-left: 4px solid #d90; padding: .7em 1em .7em 2em }
"""


def row(pictures: Iterable[str], title: str = "", label: str = "") -> str:
    """Return pictures side by side, which a narrow screen stacks. The `label` is a `badge`."""
    heading = f"<h3>{escape(title)}</h3>" if title else ""
    return f'{heading}{label}<div class="row">{"".join(pictures)}</div>'


def sheet(pictures: Iterable[tuple[str, str]]) -> str:
    """Return small pictures in a grid, each over its caption."""
    figures = (f"<figure>{each}<figcaption>{escape(text)}</figure>" for each, text in pictures)
    return f'<div class="sheet">{"".join(figures)}</div>'


def code(line: str) -> str:
    return f"<pre>{escape(line)}</pre>"


def rounded(value: float) -> str:
    """Keep three digits, and write an exponent only where it saves room."""
    return f"{float(f'{value:.3g}'):g}"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>" if text else ""


def lead(finding: str, text: str = "") -> str:
    """Return a paragraph that opens with a finding in bold."""
    return f"<p><b>{escape(finding)}.</b> {escape(text)}</p>"


def badge(text: str, *, good: bool) -> str:
    return f'<span class="badge {"good" if good else "doubtful"}">{escape(text)}</span>'


def section(title: str, text: str, *parts: str) -> str:
    return "\n".join([f"<h2>{escape(title)}</h2>", paragraph(text), *parts])


def table(
    headings: Sequence[str], rows: Iterable[Sequence[object]], marked: Sequence[bool] = ()
) -> str:
    """Return a table, in which the `marked` rows are green."""
    lines = ["<tr>" + "".join(f"<th>{escape(heading)}" for heading in headings)]
    for i, cells in enumerate(rows):
        lines.append('<tr class="good">' if marked and marked[i] else "<tr>")
        for text in map(str, cells):
            lines.append(('<td class="long">' if len(text) > LONG_CELL else "<td>") + escape(text))
    return f'<div class="wide"><table>{"".join(lines)}</table></div>'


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
        "Estimator": fit.method
        + (f", {fit.scatter} matrices" if fit.kernels else "")
        + (", refined" if fit.refined else ""),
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
