"""The command spbss demo mixes four simulated fields, and shows how well they are recovered."""

import io
from argparse import Namespace

import numpy as np

from spbss_ext._base.checks import require
from spbss_ext._base.types import Array
from spbss_ext._sbss import jd_sbss

from ..fields.matern import Matern
from ..fields.simulation import simulate
from ..io.replacing import Outputs
from ..io.table_files import write_table
from ..mdi import mdi
from ..plot.axes import panels
from ..plot.drawing import draw_map
from . import fit
from .arguments import parse
from .messages import WarningLog

ELEMENTS = ["Cu", "Ni", "Zn", "Pb"]
MIXING = np.array([[5, 6, -3, 4], [6, -4, 5, 3], [-4, 5, 6, 4], [4, 3, 4, -6]])
FIELDS = {
    "regional": Matern(2.5, 4),
    "local": Matern(2, 1),
    "patchy": Matern(1, 0.5),
    "noise": Matern(1, 1, partial_sill=0, nugget=1),
}


def run(args: Namespace, log: WarningLog) -> None:
    coords = np.random.default_rng(1).uniform(0, 100, (40_000, 2))
    hidden = simulate(coords, FIELDS.values(), random_state=1)
    X = 100 + hidden @ MIXING.T
    result = jd_sbss(coords, X, refine=True)

    def best_correlations(columns: Array) -> Array:
        return np.abs(np.corrcoef(hidden.T, columns.T)[:4, 4:]).max(axis=1)

    print(f"Four hidden fields were mixed into {', '.join(ELEMENTS)} at {len(X):,} sites.\n")
    print("hidden field   best correlation with an element   with a recovered component")
    for name, before, after in zip(
        FIELDS, best_correlations(X), best_correlations(result.sources), strict=True
    ):
        print(f"{name:<14} {before:>32.3f} {after:>28.3f}")
    print(
        f"\nMinimum distance index (0 is perfect, 1 the worst): {mdi(result.unmixing, MIXING):.3f}"
    )
    if args.out:
        _write(args, log, coords, X, result.sources)


def _write(args: Namespace, log: WarningLog, coords: Array, X: Array, sources: Array) -> None:
    """Write the survey and a picture of it to --out, and run spbss fit on that file."""
    table = require("pandas", "cli").DataFrame(np.c_[coords, X], columns=["x", "y", *ELEMENTS])
    figure = require("matplotlib.figure", "cli").Figure(layout="constrained")
    names = [*(f"measured: {e}" for e in ELEMENTS), *(f"recovered: IC{j}" for j in range(1, 5))]
    shown = np.c_[(X - X.mean(axis=0)) / X.std(axis=0), sources]
    for ax, name, values in zip(panels(figure, 8, columns=4), names, shown.T, strict=True):
        draw_map(ax, coords, values, title=name, scale="signed")
    args.out.mkdir(parents=True, exist_ok=True)
    survey = args.out / "survey.csv"
    figure.savefig(picture := io.BytesIO(), format="png", dpi=70)
    with Outputs() as outputs:
        with outputs.drafting(survey) as draft:
            write_table(table.round(4).rename_axis("ID").reset_index(), draft)
        outputs.write_bytes(args.out / "demo.png", picture.getvalue())
    words = ["fit", str(survey), "--coords", "x", "y", "--refine", "--out", str(args.out)]
    print("\nThe same from the file: spbss", *words, flush=True)
    fit.run(parse(words), log)
