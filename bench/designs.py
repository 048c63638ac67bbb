"""The sampling designs of the paper's simulations.

finland_outline.csv is the mainland of Finland from Natural Earth (public domain).
"""

from pathlib import Path

import numpy as np


def nested_squares(n: int, rng: np.random.Generator) -> np.ndarray:
    """Section 5.2: the first 200, 400, 800, ... sites each fill a square at unit density."""
    sites = rng.uniform(-0.5, 0.5, (200, 2)) * 200**0.5
    while len(sites) < n:
        inner = len(sites) ** 0.5 / 2
        drawn = rng.uniform(-1, 1, (4 * len(sites), 2)) * inner * 2**0.5
        sites = np.vstack([sites, drawn[np.abs(drawn).max(axis=1) > inner][: len(sites)]])
    return sites[:n]


def diamond(radius: int) -> np.ndarray:
    grid = np.indices((2 * radius + 1,) * 2).reshape(2, -1).T - radius
    return grid[np.abs(grid).sum(axis=1) <= radius].astype(float)


def rectangle(radius: int) -> np.ndarray:
    """Section 5.3 gives 231 sites for radius 10: 2 radius + 1 wide and radius + 1 high."""
    return np.indices((2 * radius + 1, radius + 1)).reshape(2, -1).T.astype(float)


def finland(n: int, rng: np.random.Generator, *, skew: bool = False) -> np.ndarray:
    """Section 5.4, in km. The paper does not state its west-skew law; here x is Beta(2, 5)."""
    from matplotlib.path import Path as Polygon

    path = Path(__file__).with_name("finland_outline.csv")
    lon, lat = np.loadtxt(path, delimiter=",", skiprows=1).T
    outline = 111.2 * np.column_stack([(lon - 26) * np.cos(np.radians(lat)), lat])
    x = rng.beta(2, 5, 20 * n) if skew else rng.uniform(size=20 * n)
    drawn = outline.min(axis=0) + np.ptp(outline, axis=0) * np.c_[x, rng.uniform(size=20 * n)]
    return drawn[Polygon(outline).contains_points(drawn)][:n]
