"""The simulations of Bachoc and others (2020), at the paper's sizes."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import ks_2samp

import spbss_ext as sb
from designs import diamond, finland, nested_squares, rectangle
from runner import header, row, run, save, size
from studies import parallel, replicates

SIZES = [200, 400, 800, 1600, 3200]
MODELS = [sb.Matern(6, 1.2), sb.Matern(1, 1.5), sb.Matern(0.25, 1)]
B1, R12, R79 = sb.Ball(1), sb.Ring(1, 2, closed=True), sb.Ring(7, 9, closed=True)
SETS = {"B(1)": [B1], "R(1,2)": [R12], "both": [B1, R12]}
NESTED = nested_squares(3200, np.random.default_rng(0))


def count() -> int:
    return size(2000, 4)


def scaled_errors(Z: np.ndarray) -> list[list[float]]:
    return [
        [
            2 * n * sb.mdi(sb.jd_sbss(NESTED[:n], Z[:n], k).unmixing, np.eye(3)) ** 2
            for k in SETS.values()
        ]
        for n in SIZES
    ]


def limits() -> None:
    """Section 5.2, and the supplement's densities."""
    errors = parallel("limits", scaled_errors, replicates(NESTED, MODELS, count()))
    whole = [sb.asymptotics(NESTED[:n], MODELS, [B1, R12]) for n in SIZES]
    theory = [[each.subset(chosen) for chosen in ([0], [1], [0, 1])] for each in whole]
    figure, densities = Figure((6, 4), layout="constrained"), Figure((10, 6), layout="constrained")
    ax, panels = figure.subplots(), densities.subplots(3, 3)
    header("kernels", "n", "simulated mean", "limit", "Kolmogorov distance")
    for j, name in enumerate(SETS):
        ax.plot(SIZES, errors[:, :, j].mean(axis=0), f"C{j}o-", label=name)
        ax.plot(SIZES, [each[j].expected_mdi for each in theory], f"C{j}--")
        for panel, i in zip(panels[j], (0, 2, 4), strict=True):
            law = np.random.default_rng(0).chisquare(1, (100_000, 6)) @ theory[i][j].mdi_weights
            bins = np.linspace(0, np.quantile(law, 0.98), 31)
            for sample, style in ((errors[:, i, j], "-"), (law, "--")):
                density = np.histogram(sample, bins)[0] / (len(sample) * bins[1])
                panel.plot(bins[1:] - bins[1] / 2, density, f"C{j}{style}")
            panel.set(title=f"{name}, n = {SIZES[i]}", yticks=[])
            gap = ks_2samp(errors[:, i, j], law).statistic
            row(name, SIZES[i], errors[:, i, j].mean(), theory[i][j].expected_mdi, f"{gap:.2f}")
    ax.set(xscale="log", xlabel="n", ylabel="mean of n (p − 1) MDI²", ylim=0)
    ax.set_xticks(SIZES, map(str, SIZES))
    ax.minorticks_off()
    ax.legend(title="solid: simulated, dashed: limit")
    densities.suptitle("Density of n (p − 1) MDI². Solid: simulated, dashed: limit")
    save(figure, "limits")
    save(densities, "densities")


def correlations(Z: np.ndarray) -> list[Any]:
    def best(n: int, kernel: sb.Kernel) -> np.ndarray:
        sources = sb.jd_sbss(NESTED[:n], Z[:n], kernel).sources
        return np.abs(np.corrcoef(Z[:n].T, sources.T)[:3, 3:]).max(axis=1)

    return [[best(n, kernel) for n in SIZES] for kernel in (R12, R79)]


def components() -> None:
    """The supplement's study of single components."""
    means = parallel("components", correlations, replicates(NESTED, MODELS, count())).mean(0)
    figure = Figure((9, 3.5), layout="constrained")
    header("kernel", "n", "source 1", "source 2", "source 3")
    for ax, name, lines in zip(
        figure.subplots(1, 2, sharey=True), ("R(1,2)", "R(7,9)"), means, strict=True
    ):
        ax.plot(SIZES, lines, "o-", label=["source 1", "source 2", "source 3"])
        ax.set(title=name, xlabel="n", ylabel="mean best correlation")
        row(name, SIZES[0], *lines[0])
        row(name, SIZES[-1], *lines[-1])
    ax.legend()
    save(figure, "components")


CHOICES = {"B(1)": [0], "B(3)": [1], "B(5)": [2], "balls": [0, 1, 2]}
CHOICES |= {"R(0,1)": [0], "R(2,3)": [3], "R(4,5)": [4], "rings": [0, 3, 4]}  # R(0,1) is B(1)


def expected_errors(coords: np.ndarray, phi: float) -> list[float]:
    kernels = [B1, sb.Ball(3), sb.Ball(5), sb.Ring(2, 3, closed=True), sb.Ring(4, 5, closed=True)]
    theory = sb.asymptotics(coords, [sb.Matern(shape, phi) for shape in (2, 1, 0.25)], kernels)
    return [theory.subset(chosen).expected_mdi for chosen in CHOICES.values()]


def ranges() -> None:
    """Section 5.3. No sampling is involved."""
    phis = np.linspace(1, 30, size(291, 4))
    side = size(30, 8)
    designs = {"diamond": diamond(side), "rectangle": rectangle(side)}
    designs["random"] = np.random.default_rng(0).uniform(-side, side, designs["diamond"].shape)
    figure = Figure((12, 4), layout="constrained")
    for ax, (name, coords) in zip(figure.subplots(1, 3, sharey=True), designs.items(), strict=True):
        values = parallel(name, partial(expected_errors, coords), phis)
        for j, label in enumerate(CHOICES):
            ax.semilogy(phis, values[:, j], f"C{j % 4}{'-' if j < 4 else '--'}", label=label)
        ax.set(title=name, xlabel="range", ylabel="limit of n (p − 1) MDI²")
        header(f"{name}: range", *CHOICES)
        for i in (0, len(phis) // 3, -1):
            row(phis[i], *(f"{value:.0f}" for value in values[i]))
        for title, picks in (("best", values.argmin(axis=1)), ("worst", values.argmax(axis=1))):
            changes = np.flatnonzero(np.diff(picks, prepend=-1))
            print(title, *(f"{list(CHOICES)[picks[i]]} from {phis[i]:.1f};" for i in changes))
        print(f"rings beat balls in {np.mean(values[:, 5:] < values[:, 1:4]):.0%} of the cases")
    ax.legend(ncols=2)
    save(figure, "ranges")


RADII = (10, 20, 30, 100)
FAMILIES = {
    "ball": [sb.Ball(r) for r in RADII],
    "ring": [sb.Ring(r - 10, r, closed=True) for r in RADII],
    "Gauss": [sb.Gauss(r) for r in RADII],
}


def family_errors(coords: np.ndarray, Z: np.ndarray) -> list[list[float]]:
    return [
        [sb.mdi(sb.jd_sbss(coords, Z, k).unmixing, np.eye(3)) for k in (*family, family)]
        for family in FAMILIES.values()
    ]


def efficiency() -> None:
    """Section 5.4."""
    models, labels = [sb.Matern(shape, 20) for shape in (6, 1, 0.25)], [*map(str, RADII), "joint"]
    figure = Figure((11, 4), layout="constrained")
    axes = figure.subplots(1, 4, width_ratios=[1, 2, 1, 2]).reshape(2, 2)
    header("mean MDI", *labels)
    for (chart, ax), name in zip(axes, ("uniform", "skew"), strict=True):
        coords = finland(1000, np.random.default_rng(0), skew=name == "skew")
        draws = replicates(coords, models, count())
        means = parallel(name, partial(family_errors, coords), draws).mean(axis=0)
        chart.plot(*coords.T, "k.", markersize=1.5)
        chart.set(aspect="equal", title=name, xticks=[], yticks=[])
        ax.plot(labels, means.T, "o", label=list(FAMILIES))
        ax.set(xlabel="radius, km", ylabel="mean MDI", ylim=(0, 0.7))
        for family, values in zip(FAMILIES, means, strict=True):
            row(f"{name}, {family}", *(f"{value:.3f}" for value in values))
    ax.legend()
    save(figure, "efficiency")


if __name__ == "__main__":
    run(__doc__, limits, components, efficiency, ranges)
