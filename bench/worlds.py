"""Semi-synthetic surveys with a known truth, on real site layouts.

    coords, X, Z, A = world(n, mixing, ground, seed)

X holds centred log-ratios of 28 elements, Z the 8 true fields and A their loadings.
  n       600 (moss sites), 2000 (GEMAS sites) or 4000 (USGS sites; only their coordinates are read)
  mixing  "sparse": each field moves 3 to 9 elements, and the others a little; "dense": Gaussian
  ground  "plain": X = Z A' + independent assay noise, so the factor model is exactly true;
          "rough": also a weak field for each element, 12 minor causes, and loadings that drift;
          or any of "own", "minor", "drift", joined by "+", for those violations one by one
`planted` instead adds known fields to a real survey, whose own faults are then the background.
"""

from functools import cache

import numpy as np
import pandas as pd
from scipy.ndimage import map_coordinates

from runner import data_file

Array = np.ndarray
World = tuple[Array, Array, Array, Array]

SIDE = 128


@cache
def layout(n: int) -> Array:
    if n == 600:
        return pd.read_csv(data_file("kola_moss.csv"))[["XCOO", "YCOO"]].to_numpy(float)
    if n == 2000:
        return pd.read_csv(data_file("gemas.csv"))[["Xcoord", "Ycoord"]].to_numpy(float)
    sheet = pd.read_excel(data_file("surveys/Appendix_2a_Top5_18Sept2013.xls"), header=None)
    top = sheet.index[sheet.eq("Latitude").any(axis=1)][0]
    sheet.columns = sheet.loc[top]
    sites = sheet[["Longitude", "Latitude"]].apply(pd.to_numeric, errors="coerce").dropna()
    sites = sites.to_numpy(float) * [np.cos(np.radians(38)), 1]
    return sites[np.random.default_rng(0).choice(len(sites), n, replace=False)]


@cache
def images() -> list[Array]:
    return [each.astype(float) for each in np.load(data_file("real_fields.npz")).values()]


def standard(Z: Array) -> Array:
    return (Z - Z.mean(axis=0)) / Z.std(axis=0)


def unit_square(coords: Array) -> Array:
    return (coords - coords.min(axis=0)) / np.ptp(coords, axis=0).max()


def gaussian(at: Array, length: float, smoothness: float, rng: np.random.Generator) -> Array:
    """A Matern field by FFT on a periodic grid, read at the sites."""
    k2 = np.add.outer(np.fft.fftfreq(2 * SIDE) ** 2, np.fft.rfftfreq(2 * SIDE) ** 2)
    amplitude = (1 + k2 * (2 * np.pi * length * 200) ** 2) ** (-(smoothness + 1) / 2)
    grid = np.fft.irfft2(np.fft.rfft2(rng.normal(size=(2 * SIDE, 2 * SIDE))) * amplitude)
    return standard(map_coordinates(grid, at.T * 200, order=1))


def field(at: Array, kind: int, rng: np.random.Generator) -> Array:
    """Kinds 0 to 3 are real images; the others are skewed, patchy or (7) plainly Gaussian."""
    if kind < 4:
        image = images()[kind]
        top, left = (rng.integers(size - SIDE + 1) for size in image.shape)
        crop = np.rot90(image[top : top + SIDE, left : left + SIDE], rng.integers(4))
        z = map_coordinates(crop, at.T * (SIDE - 1), order=1)
    else:
        z = gaussian(at, rng.uniform(0.02, 0.1), rng.uniform(0.3, 1), rng)
        if kind == 4:  # anomalies
            z = np.exp(0.6 * z)
        elif kind == 5:  # calm and restless ground
            z = z * np.exp(0.4 * gaussian(at, 0.08, 1, rng))
        elif kind == 6:  # a rock type that is present or absent
            z = np.tanh(2 * (z - 0.6)) + 0.3 * z
    return standard(standard(z) + rng.uniform(0.1, 0.5) * rng.normal(size=len(at)))  # a nugget


def loadings(p: int, q: int, mixing: str, rng: np.random.Generator) -> Array:
    """Columns of root mean square 1."""
    A = rng.normal(size=(p, q))
    if mixing == "sparse":
        A *= 0.1
        for j in range(q):
            rows = rng.choice(p, rng.integers(3, min(10, p)), replace=False)
            signs = rng.choice([1, -1], len(rows), p=[0.8, 0.2])
            A[rows, j] += signs * rng.uniform(0.4, 1.2, len(rows))
    return A / np.sqrt(np.mean(A**2, axis=0))


def world(n: int, mixing: str, ground: str, seed: int, p: int = 28, q: int = 8) -> World:
    rng = np.random.default_rng([seed, n, mixing == "sparse"])
    coords = layout(n)
    at = unit_square(coords)
    Z = np.transpose([field(at, kind % 8, rng) for kind in rng.permutation(q)])
    A = loadings(p, q, mixing, rng) * np.geomspace(1, 0.35, q)
    A *= np.exp(0.3 * rng.normal(size=(p, 1))) / np.sqrt(np.sum(A**2) / p)
    X = Z @ A.T
    size = np.sqrt(0.5 * X.var(axis=0) + 0.5 * X.var(axis=0).mean())
    X = X + size * rng.uniform(0.1, 0.4, p) * standard(rng.standard_t(8, X.shape))
    faults = {"plain": "", "rough": "own+minor+drift"}.get(ground, ground)
    if "own" in faults:
        own = np.transpose([field(at, rng.integers(4, 8), rng) for _ in range(p)])
        X += size * rng.uniform(0.1, 0.3, p) * own
    if "minor" in faults:
        minor = np.transpose([field(at, rng.integers(4, 8), rng) for _ in range(12)])
        X += minor @ (loadings(p, 12, mixing, rng) * np.geomspace(0.13, 0.05, 12)).T
    if "drift" in faults:  # each field's loadings vary by 35% along three smooth patterns
        for j in range(q):
            patterns = np.transpose([gaussian(at, 0.12, 1.5, rng) for _ in range(3)])
            X += 0.35 * Z[:, [j]] * A[:, j] * (patterns @ rng.normal(size=(3, p))) / np.sqrt(3)
    return coords, X - X.mean(axis=1, keepdims=True), Z, A - A.mean(axis=0)


def planted(
    coords: Array, X: Array, mixing: str, seed: int, q: int = 2, share: float = 0.15
) -> World:
    """Add q known fields to real centred log-ratios, each with this share of their variance."""
    rng = np.random.default_rng([seed, len(X), mixing == "sparse"])
    Z = np.transpose([field(unit_square(coords), kind, rng) for kind in rng.choice(8, q, False)])
    A = loadings(X.shape[1], q, mixing, rng) * np.sqrt(share) * X.std(axis=0)[:, None]
    A -= A.mean(axis=0)
    return coords, X + Z @ A.T, Z, A
