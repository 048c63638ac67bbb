"""The report of spbss fit says what each component is and whether it holds, and maps it."""

import math
import re
from argparse import Namespace
from collections.abc import Sequence

import numpy as np

from spbss_ext._base.checks import listing
from spbss_ext._base.types import Array
from spbss_ext._result import SBSSResult, has_factors, transform_of
from spbss_ext._result.summary import (
    describe_alignment,
    describe_inseparable,
    strongest_loadings,
    traits_of,
    undistorted_loadings,
)
from spbss_ext._transforms import Composition

from ...stability.assessment import (
    Stability,
    advice,
    counted,
    findings,
    mark,
    method,
    shown_score,
    verdict,
)
from ...types import ALPHA
from ..findings import CLOSELY, FactorTrial, FitOutcome, Link
from ..input_table import InputTable
from .component_charts import ComponentCharts
from .page import badge, code, lead, page, paragraph, row, section, settings, sheet, table

MAX_LARGE, MAX_SMALL = 12, 48  # maps
FEW = 6  # stable components, which all get large maps even if they are single variables
N_LEADS = 3  # that get large maps where nothing is stable, or more than noise


def _short_names(fit: SBSSResult) -> list[str]:
    """Abbreviate the units that GDAL writes into the names of bands."""
    return [re.sub(r"(?<=\d )Nanometers$", "nm", name) for name in fit.variable_names]


def _loadings(fit: SBSSResult) -> Array:
    undistorted = undistorted_loadings(fit)
    return fit.loadings if undistorted is None else undistorted


def _overview(
    fit: SBSSResult, held: Stability | None, links: Sequence[Link | None], chosen: Sequence[int]
) -> str:
    """Return a table with a row for each chosen component. It has `links` if there are any."""
    headings = ["component", "main variables", "share", "stability", "highest correlation"]
    traits, names, loadings, rows = (
        traits_of(fit),
        _short_names(fit),
        _loadings(fit),
        [],
    )
    for j in chosen:
        cells = [
            fit.component_names[j],
            traits[j].qualified(strongest_loadings(names, loadings[:, j])),
            traits[j].share_text,
            f"{shown_score(held, j)}, {mark(held, j)}" if held else "not checked",
            traits[j].correlation_text,
        ]
        rows.append([*cells, str(links[j] or "none")] if links else cells)
    sound = findings(held) if held else []
    return table([*headings, "follows"] if links else headings, rows, [j in sound for j in chosen])


def _opening(outcome: FitOutcome, test: str) -> str:
    """Return the verdict and the table of all components, with how to read it."""
    fit, held, links = outcome.fit, outcome.stability, outcome.links
    names = fit.component_names
    finding = verdict(held) if held else "The stability of the components was not checked"
    is_composition = isinstance(transform_of(fit), Composition)
    key = (
        f"A loading, such as those of the main variables, is the correlation of a "
        f"{'part, relative to the others,' if is_composition else 'variable'} with the component. "
        "The share is how much of a variable's variance it explains beyond the components before "
        "it, on average. The highest correlation is that with any other component."
    )
    if held and findings(held):
        key += " The green rows are stable, and are no single variables, copies or artefacts."
    if undistorted_loadings(fit) is not None:
        key += " Outliers distort the loadings in loadings.csv, so those here leave them out."
    if links:
        key += (
            " The last column names the unused column of the file that the component follows most, "
            "with their correlation; for labels, that is with the mean for each label."
        )
    close = [
        f"{name} follows {link.column}"
        for name, link in zip(names, links, strict=False)
        if link and link.correlation > CLOSELY
    ]
    parts = [
        lead(finding),
        _overview(fit, held, links, range(len(names))),
        paragraph(key),
        paragraph(describe_inseparable(fit)),
        paragraph(describe_alignment(fit)),
    ]
    if close:
        caution = (
            "If that is a campaign, a laboratory or a batch, the component may map how the survey "
            "was made, and not the ground."
        )
        parts.append(lead(listing(close, 8), caution))
    if held is None:
        parts.append(paragraph("Any may be an accident of the sample, or a mix of several causes."))
    else:
        parts.append(paragraph(method(held)))
        if held.subspaces:
            groups = "; ".join(listing([names[j] for j in each], 40) for each in held.subspaces)
            parts.append(
                paragraph(
                    f"Some hold only as a group: {groups}. The space that a group spans repeats, "
                    "but its members are arbitrary mixtures of each other."
                )
            )
        untried = "--method factor" if outcome.trial is None else None
        parts.append(paragraph(advice(held, "--refine", untried)))
    if outcome.n_signals is not None:
        parts.append(
            paragraph(
                f"{outcome.n_signals} of the {len(names)} components are more than noise, by the "
                f"{test} test for spatial white noise at the {ALPHA:.0%} level. That shows that "
                "they have a pattern in space, and not that they are separated from each other."
            )
        )
    return "\n".join(parts)


def _factor_trial(trial: FactorTrial | None) -> str:
    """Return the section on what the factor method finds, which is empty if it was not tried."""
    if trial is None:
        return ""
    title = "What the factor method finds"
    text = "Little holds here among many variables, so the method for such surveys was tried too."
    stable = counted(trial.stability)
    if not stable:
        return section(title, f"{text} None of its components is stable either.")
    return section(
        title,
        f"{text} {verdict(trial.stability)}. These numbers are its own, and not those above.",
        _overview(trial.fit, trial.stability, trial.links, stable),
        paragraph("This command gives them, with their maps:"),
        code(trial.command),
    )


def _worth_reading(outcome: FitOutcome) -> tuple[list[int], str]:
    """Choose the components that get large maps, and say why."""
    fit, held = outcome.fit, outcome.stability
    if held and (stable := counted(held)):
        if len(stable) > FEW and (sound := findings(held)):
            return sound[:MAX_LARGE], "These are stable, and neither single variables nor copies."
        return stable[:MAX_LARGE], "These components are stable."
    if held:
        best = sorted(np.argsort(-held.scores, kind="stable")[:N_LEADS].tolist())
        return best, f"{verdict(held)}. These have the highest scores, and are only leads."
    # With one kernel, a signal whose eigenvalue is negative comes after the noise.
    ranks = np.argsort(fit.pseudo_eigenvalues * (1 if fit.scatter == "difference" else -1))
    if has_factors(fit):
        ranks = np.arange(len(fit.unmixing))
    count = min(outcome.n_signals or N_LEADS, MAX_LARGE)
    return sorted(ranks[:count].tolist()), "These are the leading components."


def _components(outcome: FitOutcome, charts: ComponentCharts, large: list[int], why: str) -> str:
    """Return a row of charts for each of the `large` components, and a sheet of the others."""
    fit, held = outcome.fit, outcome.stability
    names, variables, traits = fit.component_names, _short_names(fit), traits_of(fit)
    loadings, rows = _loadings(fit), []
    for j in large:
        labels = badge("stability not checked", good=False)
        if held:
            text = f"{mark(held, j)} (score {shown_score(held, j)})"
            labels = badge(text, good=j in counted(held))
        labels += "".join(badge(caveat, good=False) for caveat in traits[j].caveats)
        if outcome.links and (link := outcome.links[j]) and link.correlation > CLOSELY:
            labels += badge(f"follows {link}", good=False)
        title = f"{names[j]}: {strongest_loadings(variables, loadings[:, j])}"
        rows.append(row(charts.large(j, loadings[:, j]), title, labels))
    text = (
        f"{why} The variables with positive loadings are high where the map is red, and the others "
        "where it is blue. The colours leave out the most extreme 2% of the values."
    )
    if charts.averages_rows:
        text += " Rows at one place on the map are averaged."
    parts = [section("Components", text, *rows)]

    if others := [j for j in range(len(names)) if j not in large]:
        small = (
            (charts.thumbnail(j), f"{names[j]}: {strongest_loadings(variables, loadings[:, j], 2)}")
            for j in others[:MAX_SMALL]
        )
        rest = len(others) - MAX_SMALL
        note = f"The last {rest} are not drawn; the output files hold them." if rest > 0 else ""
        text = "Each has its own scale, from blue for low values to red for high ones."
        parts.append(section("The other components", text, sheet(small), paragraph(note)))
    return "\n".join(parts)


def _outliers(outcome: FitOutcome, charts: ComponentCharts) -> str:
    """Return the section on outliers, which is empty if there are none."""
    fit, data = outcome.fit, outcome.data
    if fit.outliers is None or not fit.outliers.any():
        return ""
    noun, file = (
        ("rows", "sources.csv") if isinstance(data, InputTable) else ("pixels", "outliers.tif")
    )
    text = (
        f"The marked {noun}, {fit.outliers.sum()} in all, lie far from their neighbours, and had "
        "no part in the separation. They may be typing errors or discoveries. They keep their "
        f"scores, and are marked in {file}."
    )
    if isinstance(data, InputTable):
        labels = data.labels[fit.outliers]
        named = labels.shape[1] > data.coords.values.shape[1]
        words = (f"{i} ({name})" if named else f"{i}" for i, name in labels.iloc[:, 0].items())
        text += f" Their data rows: {listing(words, 40)}."
    return section("Outliers", text, row([charts.outliers()]))


def _checks(outcome: FitOutcome, charts: ComponentCharts, large: list[int]) -> str:
    """Return the section that shows how far the components differ in space."""
    pictures, text = [], "Components are easier to separate the more they differ in space."
    if not has_factors(outcome.fit):
        pictures.append(charts.pseudo_eigenvalues())
        text = (
            "A pseudo-eigenvalue scores a component under the kernels. Noise lies along the flat "
            "end, and components with nearly the same score may be mixtures of each other."
        )
    if isinstance(outcome.data, InputTable):
        pictures += charts.by_distance(large)
        if outcome.fit.kernels:
            text += " Useful kernels hold many pairs, at distances where the curves differ."
    return section("How distinct the components are", text, row(pictures)) if pictures else ""


def report(args: Namespace, outcome: FitOutcome) -> str:
    """Return the whole report as HTML."""
    charts, (large, why) = ComponentCharts(outcome.fit, outcome.data), _worth_reading(outcome)
    parts = [
        _opening(outcome, args.noise_test),
        _factor_trial(outcome.trial),
        _components(outcome, charts, large, why),
        _outliers(outcome, charts),
        _checks(outcome, charts, large),
        settings(args, outcome.fit, math.prod(outcome.fit.sources.shape[:-1]), {}),
    ]
    return page(f"Spatial components of {args.file.name}", outcome.warnings, parts)
