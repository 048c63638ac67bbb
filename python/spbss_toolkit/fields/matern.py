"""The Matérn covariance model, and the coordinates in which an anisotropic one is isotropic."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.checks import number
from spbss_ext._base.pickling import PublicClass
from spbss_ext._base.types import Array, Data
from spbss_ext._input.arrays import as_numbers
from spbss_ext._input.coords import north_first

from .anisotropy import check_anisotropy, from_parameters, stretch_matrix, to_parameters

SCALARS = ("shape", "range", "partial_sill", "nugget")
MAX_SHAPE = 200
DIRECTIONS = 128


@dataclass(frozen=True, repr=False)
class Matern(metaclass=PublicClass):
    """The covariance ``partial_sill * rho(h / range)``, plus `nugget` at h = 0.

    ``rho(x) = 2**(1 - shape) / gamma(shape) * x**shape * K(shape, x)``: x has no factor
    sqrt(2 shape). On the sphere, h is the chord, which keeps every shape valid.

    Args:
        shape: the smoothness, up to 200. 0.5 is the exponential model.
        range: the scale of distances; with `ratios`, along the major axis.
        partial_sill: the variance of the part that is correlated in space.
        nugget: the variance of the part that is not.
        ratios: for anisotropy as GSLIB gives it, the other ranges as shares of `range`: one for
            two coordinates, two for three.
        angles: in degrees, 0 by default. The azimuth of the major axis, clockwise from y; for
            three coordinates also its dip, which is negative downwards, and the roll about it.
            Coordinates whose headings put north before east are taken by those headings.

    Example:
        >>> model = sb.Matern(0.5, 10, ratios=[0.2], angles=[90])  # long from west to east
        >>> print(f"{model(10):.3f} {model(2, direction=[0, 1]):.3f}")
        0.368 0.368
    """

    shape: float
    range: float
    partial_sill: float = 1.0
    nugget: float = 0.0
    _: KW_ONLY
    ratios: Sequence[float] | None = None
    angles: Sequence[float] | None = None

    def __post_init__(self) -> None:
        for name in SCALARS:
            value = number(name, getattr(self, name), positive=name in ("shape", "range"))
            object.__setattr__(self, name, value)
        ratios, angles = check_anisotropy(self.ratios, self.angles)
        vars(self).update(ratios=ratios, angles=angles)
        if self.shape > MAX_SHAPE:
            raise ValueError(f"shape must be at most {MAX_SHAPE}, not {self.shape:g}")
        if self.variance == 0:
            raise ValueError("partial_sill and nugget are both 0; make one of them positive")

    def __repr__(self) -> str:
        names = (*SCALARS, "ratios", "angles") if self.ratios else SCALARS
        return f"Matern({', '.join(f'{name}={getattr(self, name)}' for name in names)})"

    @property
    def variance(self) -> float:
        """The partial sill plus the nugget."""
        return self.partial_sill + self.nugget

    def __call__(self, h: Data, direction: Data = None) -> Any:
        """Evaluate the covariance.

        Args:
            h: distances, in an array of any shape.
            direction: a vector along which they run; by default the major axis.

        Returns:
            The covariances, in the shape of `h`.
        """
        distances = as_numbers("h", h).reshape(np.shape(h))
        if (distances < 0).any():
            raise ValueError(f"h holds the negative distance {np.nanmin(distances):g}")
        scaled = distances / self.range
        if direction is not None:
            vector = as_numbers("direction", direction)
            if vector.ndim != 1 or not 0 < np.linalg.norm(vector) < np.inf:
                raise ValueError(f"direction must be a vector, such as [1, 0], not {direction!r}")
            check_dimensions([self], len(vector))
            length = np.linalg.norm(stretch_of(self, len(vector)) @ vector)
            scaled = scaled * (length / np.linalg.norm(vector))
        return self.partial_sill * correlation(self.shape, scaled) + self.nugget * (distances == 0)


class _FieldsInUse:
    """Keeps `dataclasses.astuple` of an isotropic model at four numbers, as programs expect."""

    def __init__(self, fields: dict[str, Any]) -> None:
        self.all, self.scalars = fields, {name: fields[name] for name in SCALARS}

    def __get__(self, model: Matern | None, owner: type) -> dict[str, Any]:
        return self.all if model is None or model.ratios else self.scalars


Matern.__dataclass_fields__ = _FieldsInUse(Matern.__dataclass_fields__)  # type: ignore[assignment]


def unchecked(**fields: Any) -> Matern:
    """Make a model from all its fields, without the checks that would slow a search down."""
    model = object.__new__(Matern)
    vars(model).update(fields)
    return model


def anisotropy_text(model: Matern) -> str:
    """Return the ratios and angles for a table, or nothing for an isotropic model."""
    if not (model.ratios and model.angles):
        return ""
    ratios = " ".join(f"{ratio:.2g}" for ratio in model.ratios)
    return f"{ratios}; {' '.join(f'{angle:.0f}' for angle in model.angles)}"


def mean_over_directions(model: Matern, h: Array) -> Any:
    """Return the covariance at the distances h, averaged over evenly spaced directions."""
    if not model.ratios:
        return model(h)
    steps = (np.arange(DIRECTIONS) + 0.5) / DIRECTIONS
    if len(model.ratios) == 1:
        vectors = np.c_[np.cos(np.pi * steps), np.sin(np.pi * steps)]
    else:  # a spiral over half the sphere
        azimuths = np.pi * (3 - math.sqrt(5)) * np.arange(DIRECTIONS)
        vectors = np.c_[
            np.sqrt(1 - steps**2)[:, None] * np.c_[np.cos(azimuths), np.sin(azimuths)], steps
        ]
    return sum(model(h, vector) for vector in vectors) / DIRECTIONS


def check_dimensions(models: Iterable[Matern], d: int, metric: str = "euclidean") -> None:
    """Refuse a model whose anisotropy does not suit the coordinates."""
    for model in models:
        if model.ratios and metric != "euclidean":
            raise ValueError(f"{model} is anisotropic, which needs projected coordinates")
        if model.ratios and len(model.ratios) + 1 != d:
            raise ValueError(
                f"{model} is anisotropic in {len(model.ratios) + 1} dimensions, but there are {d}; "
                "give one ratio for two coordinates, and two for three"
            )


def by_headings(models: Iterable[Matern], names: tuple[str, ...] | None) -> tuple[Matern, ...]:
    """Mirror the models if the headings put north first, since the code takes east to be first.

    That leads from compass directions to the order of the columns, and also back.
    """

    def mirrored(model: Matern) -> Matern:
        if not model.angles or not north_first(names):
            return model
        azimuth, *others = model.angles
        return replace(model, angles=[90 - azimuth, *others[:1], *(-roll for roll in others[1:])])

    return tuple(map(mirrored, models))


def stretch_of(model: Matern, d: int) -> Array:
    """Return the d x d matrix S for which the model's covariance at a lag h depends on |S h|."""
    return stretch_matrix(model.ratios, model.angles) if model.ratios else np.eye(d)


def stretched(model: Matern, points: Array, origin: Array | None = None) -> Array:
    """Return coordinates in which the model is isotropic. The core knows no other.

    Columns beyond the model's own, which hold groups apart, grow as much as any other.
    """
    if not model.ratios:
        return points
    d = len(model.ratios) + 1
    matrix = np.eye(points.shape[1]) / min(1, *model.ratios)
    matrix[:d, :d] = stretch_of(model, d).T
    return core.project(points, points[0] if origin is None else origin, matrix, 1)


def mean_anisotropy(models: Sequence[Matern], d: int) -> Matern:
    """Return a model whose stretch is the mean of theirs, by how much of each is not nugget."""
    shares = [model.partial_sill / model.variance for model in models]
    if not any(model.ratios and share for model, share in zip(models, shares, strict=True)):
        return Matern(1, 1)
    parameters = [to_parameters(stretch_of(model, d)) for model in models]
    _, ratios, angles = from_parameters(tuple(np.average(parameters, 0, shares).tolist()))
    return Matern(1, 1, ratios=ratios, angles=angles)


def by_anisotropy(models: Sequence[Matern]) -> list[list[int]]:
    """List the positions of the models that share their stretched coordinates."""
    groups: dict[object, list[int]] = {}
    for j, model in enumerate(models):
        groups.setdefault((model.ratios, model.angles), []).append(j)
    return list(groups.values())


def correlation(shape: float, x: Array) -> Array:
    """Return the Matérn correlation at x = h / range.

    The Bessel function overflows at large shapes, so those come from the stable recurrence rho[k +
    1] = rho[k] + x^2 rho[k - 1] / (4 k (k - 1)).
    """
    from scipy.special import gammaln, kve

    def direct(k: float) -> Array:
        return np.exp((1 - k) * math.log(2) - gammaln(k) - safe) * safe**k * kve(k, safe)

    safe = np.clip(x, 1e-100, 1e4)
    steps = max(0, math.ceil(shape - 3))
    order = shape - steps
    current = direct(order)
    previous = direct(order - 1) if steps else current
    for k in order + np.arange(steps):
        previous, current = current, current + safe**2 / (4 * k * (k - 1)) * previous
    return np.where(x == 0, 1.0, np.minimum(current, 1.0))


def unit_variance(model: Matern) -> Matern:
    """Return the model scaled to a variance of 1."""
    share = model.partial_sill / model.variance
    return replace(model, partial_sill=share, nugget=model.nugget / model.variance)


def as_models(models: Matern | Iterable[Matern], name: str = "models") -> tuple[Matern, ...]:
    """Check an argument that is one model or several, and return them as a tuple."""
    listed = tuple(models) if isinstance(models, Iterable) else (models,)
    if not all(isinstance(model, Matern) for model in listed):
        raise TypeError(f"{name} must be Matern objects, such as [Matern(1.5, 10)], not {models!r}")
    if not listed:
        raise ValueError(f"{name} is empty; give a Matern for each field")
    return listed
