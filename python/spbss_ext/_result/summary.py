"""What each component of a fit is, in figures and in words.

`SBSSResult.summary`, the summary of `stability` and the command's report all take it from here.
"""

import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base import __version__
from .._base.checks import listing
from .._base.types import Array, Integers
from .attributes import FitAttributes, is_reduced, loadings_under, rebuilt_covariance, transform_of
from .shares import (
    correlations,
    is_closed,
    regression,
    sequential_root,
    variable_std,
    variance_shares,
)

ONE_VARIABLE = 2 / 3  # a component is trivial if one variable takes this share of its effect
REPEATS = 0.9  # the correlation from which a component is a copy of others
DISTORTED = 0.1  # the change of a loading from which it misleads
CHANGED = 0.9  # an aligned component has changed if its agreement is no more than this
# The recorded options that are not stored under their keywords. None marks an estimator's choice.
_KEYWORDS = {"counts": "blocks", "n_axes": None, "depth": None, "n_refined": None}
TRAIT_HEADINGS = f"{'share':>5}  {'highest correlation':<19}"


class Traits(NamedTuple):
    """What a reader should know of one component before interpreting it."""

    share: float  # see `variance_shares`
    lone_variable: str | None  # the variable that the component merely repeats, if there is one
    closest: str | None  # the component that it correlates with most; None if none, or not known
    correlation: float
    original: str | None  # the earlier component or components that it nearly repeats, if any
    artefact: str = ""  # the artefact that it mostly follows, if any

    @property
    def share_text(self) -> str:
        return "<1%" if self.share < 0.005 else f"{self.share:.0%}"

    @property
    def correlation_text(self) -> str:
        if np.isnan(self.correlation):
            return "not known"
        return f"{self.correlation:+.2f} with {self.closest}" if self.closest else "none"

    @property
    def cells(self) -> str:
        """The text that stands under `TRAIT_HEADINGS`."""
        return f"{self.share_text:>5}  {self.correlation_text:<19}"

    @property
    def caveats(self) -> list[str]:
        """The reasons why it is no finding of its own, however stable it is."""
        lone = [] if self.lone_variable is None else [f"little more than {self.lone_variable}"]
        copy = [f"nearly repeats {self.original}"] if self.original else []
        return lone + copy + ([f"follows {self.artefact}"] if self.artefact else [])

    def qualified(self, text: str) -> str:
        return "; ".join([text, *self.caveats])


def undistorted_loadings(fit: FitAttributes) -> Array | None:
    """Return the loadings without the outliers, if those distort them, and else None.

    One gross error can make every component follow its variable, though it had no part in the fit.
    """
    cut_short = fit.refined and is_reduced(fit)  # whose mixing does not give the loadings
    if fit.outliers is None or not fit.outliers.any() or fit._covariance is None or cut_short:
        return None
    loadings = loadings_under(fit, fit._covariance)
    return loadings if np.abs(loadings - fit.loadings).max() > DISTORTED else None


def traits_of(fit: FitAttributes) -> list[Traits]:
    """Describe each component."""
    known = rebuilt_covariance(fit) if fit._covariance is None else fit._covariance
    r = len(fit.unmixing)
    covariance = np.eye(r) if known is None else known
    shares = variance_shares(fit.mixing, covariance, fit._spread)

    own = np.sqrt(covariance.diagonal())
    others = correlations(covariance, own, own) * (1 - np.eye(r))
    new = sequential_root(covariance).diagonal() / own  # the part that earlier ones do not give
    is_copy = new**2 < 1 - REPEATS**2
    lone = _lone_variables(fit, covariance, np.flatnonzero(~is_copy))
    names, traits = fit.component_names, []
    for j, k in enumerate(np.abs(others).argmax(axis=1)):
        closest = names[k] if abs(others[j, k]) >= 0.005 else None  # less is printed as 0.00
        correlation = np.nan if known is None and r > 1 else float(others[j, k])
        original = None
        if is_copy[j]:
            twins = np.flatnonzero(np.abs(others[j, :j]) > REPEATS)
            original = names[twins[0]] if len(twins) else "a blend of earlier components"
        artefact = fit._artefacts[j] if fit._artefacts else ""
        traits.append(Traits(float(shares[j]), lone[j], closest, correlation, original, artefact))
    return traits


def _lone_variables(fit: FitAttributes, covariance: Array, originals: Integers) -> list[str | None]:
    """Name for each component the variable that it is little more than, if there is one.

    A field shares its column of the mixing with its copies, so only the `originals` are judged.
    """
    mixing, names = np.zeros_like(fit.mixing), fit.variable_names
    mixing[:, originals] = regression(fit.mixing, covariance, originals)
    # What raises one part of a whole lowers all the other log-ratios alike, which is not counted.
    mixing -= np.median(mixing, axis=0) if is_closed(mixing) else 0
    std = variable_std(fit.mixing, covariance, fit._spread)
    effects = (mixing / np.where(std > 0, std, np.inf)[:, None]) ** 2
    lone = (effects.max(axis=0) > ONE_VARIABLE * effects.sum(axis=0)) & (len(effects) > 1)
    return [
        names[j] if is_lone else None for j, is_lone in zip(effects.argmax(0), lone, strict=True)
    ]


def strongest_loadings(names: Sequence[str], values: Array, count: int = 4) -> str:
    """Name the variables that follow a component most, given its `loadings`."""
    return ", ".join(f"{names[j]} {values[j]:+.2f}" for j in np.argsort(-np.abs(values))[:count])


def describe_alignment(fit: FitAttributes) -> str:
    """Say which components of an aligned fit are not those of the earlier one."""
    if fit.agreement is None:
        return ""
    pairs = list(zip(fit.component_names, fit.agreement.tolist(), strict=True))
    changed = [f"{name} ({value:.2f})" for name, value in pairs if value <= CHANGED]
    new = [name for name, value in pairs if np.isnan(value)]
    text = "The components are numbered as in an earlier fit. "
    if changed:
        text += f"These have changed, by their correlation with it: {listing(changed, 30)}."
    else:
        text += f"Each correlates with its partner there by over {CHANGED}."
    return text + (f" These have no partner: {listing(new, 30)}." if new else "")


def describe_inseparable(fit: FitAttributes) -> str:
    """Name the refined components that the data cannot tell apart, if there are any."""
    if fit._alike is None or not fit._alike.any():
        return ""
    names = np.array(fit.component_names)
    pairs = [
        f"{name} from {listing(names[row], 5)}"
        for name, row in zip(names, fit._alike, strict=True)
        if row.any()
    ]
    if len(pairs) > 30:
        pairs[30:] = [f"{len(pairs) - 30} more from others"]
    return (
        f"Refinement cannot tell {'; '.join(pairs)}. Such components stay near the angle that the "
        "kernels gave them, and may be mixtures of each other."
    )


def facts_of(fit: FitAttributes) -> dict[str, Any]:
    """Return the dictionary of `SBSSResult.to_dict`."""
    agreement = None if fit.agreement is None else fit.agreement.tolist()
    recorded = ((_KEYWORDS.get(name, name), value) for name, value in (fit._options or {}).items())
    options = {name: value for name, value in recorded if name and value is not None}
    return {
        "version": __version__,
        "method": fit.method,
        "columns": fit.variable_names,
        "transform": transform_of(fit).name,
        "kernels": list(map(repr, fit.kernels)),
        "kernel_specs": [kernel._spec for kernel in fit.kernels],
        "scatter": fit.scatter,
        "whitening": fit.whitening and repr(fit.whitening),
        "whitening_spec": fit.whitening and fit.whitening._spec,
        "options": options,
        "refine": fit.refined,
        "pca": fit._pca,
        "center": fit.center,
        "metric": fit.metric,
        "crs": fit.crs,
        "n_samples": int(fit.n_samples),
        "n_components": len(fit.unmixing),
        "n_outliers": None if fit.outliers is None else int(fit.outliers.sum()),
        "n_sweeps": int(fit.n_sweeps),
        "converged": bool(fit.converged),
        "pair_counts": fit.pair_counts.tolist(),
        "pseudo_eigenvalues": fit.pseudo_eigenvalues.tolist(),
        "shares": [traits.share for traits in traits_of(fit)],
        "agreement": agreement and [None if np.isnan(value) else value for value in agreement],
        "warnings": list(map(str, fit.warnings)),
    }


def summary_of(fit: FitAttributes) -> str:
    """Return the text of `SBSSResult.summary`."""
    lines = [repr(fit)]
    if transform_of(fit).name:
        lines.append(
            f"The loadings are those of the variables under transform={transform_of(fit).name!r}."
        )
    if fit.kernels:
        lines += ["", f"{'kernel':<44} {'pairs':>15}"]
        pairs = zip(fit.kernels, fit.pair_counts, strict=True)
        lines += [f"{kernel!r:<44} {count:>15,}" for kernel, count in pairs]
    lines += ["", f"component  pseudo-eigenvalue  {TRAIT_HEADINGS}  strongest loadings"]
    columns = fit.component_names, fit.pseudo_eigenvalues, traits_of(fit), fit.loadings.T
    variables = fit.variable_names
    for name, value, traits, loadings in zip(*columns, strict=True):
        strongest = traits.qualified(strongest_loadings(variables, loadings))
        lines.append(f"{name:<9}  {value:>17.5g}  {traits.cells}  {strongest}")
    if fit.outliers is not None and fit.outliers.any():
        lines += ["", f"Set aside as outliers: {fit.outliers.sum():,} of the rows."]
    if (undistorted := undistorted_loadings(fit)) is not None:
        lines.append("They distort the loadings above. Without them, the strongest are:")
        for name, loadings in zip(fit.component_names, undistorted.T, strict=True):
            lines.append(f"{name:<9}  {strongest_loadings(variables, loadings)}")
    for caveat in filter(None, [describe_inseparable(fit), describe_alignment(fit)]):
        lines += ["", *textwrap.wrap(caveat, 100)]
    lines += ["", "Before you interpret a component, check with stability() that it holds."]
    return "\n".join(lines)
