"""n_components and pca, beside Spectral Python's MNF, scikit-learn's PCA and GraphPCA."""

import logging
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import KNeighborsClassifier, kneighbors_graph

import spbss_ext as sb
from runner import data_file, header, row, run, size
from timing import check, peak_bytes, timed, uniform_survey

MNF_RECIPE: dict[str, Any] = {"kernels": "ball:1", "scatter": "difference"}


def scene(name: str) -> np.ndarray:
    """Return floats, since the peer's differences of unsigned integers wrap around."""
    return np.ascontiguousarray(np.load(data_file(f"cubes/{name}.npz"))["cube"], float)


def mnf(cube: np.ndarray) -> Any:
    import spectral

    logging.getLogger("spectral").setLevel(logging.ERROR)
    return spectral.mnf(spectral.calc_stats(cube), spectral.noise_from_diffs(cube))


def mnf_scores(cube: np.ndarray) -> np.ndarray:
    return mnf(cube).reduce(cube, num=20)


def our_scores(cube: np.ndarray, **options: Any) -> np.ndarray:
    return sb.jd_sbss_grid(cube, n_components=20, **options).sources


def accuracy(scores: np.ndarray, labels: np.ndarray) -> float:
    """Classify by the five nearest of a tenth of the labelled pixels, in five draws."""
    rates = []
    for seed in range(size(5, 1)):
        rows = np.random.default_rng(seed).permutation(np.flatnonzero(labels))
        known, rest = np.split(rows, [len(rows) // 10])
        model = KNeighborsClassifier(5).fit(scores[known], labels[known])
        rates.append(model.score(scores[rest], labels[rest]))
    return float(np.mean(rates))


def at_rest(job: Callable[..., Any], *arguments: Any, repeat: int) -> tuple[float, Any]:
    time.sleep(0.3)  # until the threads of the last job's BLAS stop spinning
    return timed(job, *arguments, repeat=repeat)


def pines() -> None:
    cube = scene("indian_pines")
    labels = np.load(data_file("cubes/indian_pines.npz"))["labels"].ravel()
    jobs = {
        "Spectral Python's MNF": mnf_scores,
        "default kernels": our_scores,
        "MNF recipe": partial(our_scores, **MNF_RECIPE),
        "default kernels, pca=50": partial(our_scores, pca=50),
    }
    header("Indian Pines, 20 components", "seconds", "accuracy, standardised", "as scaled")
    for name, job in jobs.items():
        seconds, found = at_rest(job, cube, repeat=9)
        scores = found.real.reshape(-1, 20)
        rates = (accuracy(each, labels) for each in (scores / scores.std(axis=0), scores))
        row(name, seconds, *(f"{rate:.3f}" for rate in rates))
    tiled = np.tile(cube, (size(4, 1), size(4, 1), 1))
    header(f"tiled to {len(tiled)} x {len(tiled)}", "seconds", "MB above the cube")
    for name in ("Spectral Python's MNF", "MNF recipe"):
        peak = peak_bytes(partial(jobs[name], tiled))
        row(name, at_rest(jobs[name], tiled, repeat=3)[0], f"{peak / 1e6:.0f}")


def features() -> None:
    """Classify crops by linear discriminants of a few components, holding out each field."""
    from scipy import ndimage
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
    from sklearn.model_selection import LeaveOneGroupOut, cross_val_predict

    cube, labels = scene("indian_pines"), np.load(data_file("cubes/indian_pines.npz"))["labels"]
    fields = np.zeros(labels.shape, int)
    for crop in range(1, labels.max() + 1):
        numbers, count = ndimage.label(labels == crop)
        if count >= 3:  # else a crop that is held out has hardly a field left to learn from
            fields[numbers > 0] = fields.max() + numbers[numbers > 0]
    used, counts = fields > 0, size((3, 5, 10, 20), (3,))
    reduced = {
        "PCA": PCA(20).fit_transform(cube.reshape(labels.size, -1)).reshape(*labels.shape, 20),
        "default": our_scores(cube),
        "differences of adjacent pixels": our_scores(cube, **MNF_RECIPE),
    }

    def score(X: np.ndarray) -> str:
        model, crops, folds = LinearDiscriminantAnalysis(), labels[used], LeaveOneGroupOut()
        found = cross_val_predict(model, X, crops, groups=fields[used], cv=folds)
        return f"{np.mean(found == crops):.2f}"

    title = f"{len(set(labels[used]))} crops in {fields.max()} fields"
    header(title, *(f"{count} components" for count in counts))
    for name, scores in reduced.items():
        row(name, *(score(scores[used, :count]) for count in counts))


def many_variables() -> None:
    coords, fields = uniform_survey(20_000)
    rng, p = np.random.default_rng(5), size(500, 70)
    X = np.hstack([fields, rng.normal(size=(len(fields), p - 10))]) @ rng.normal(size=(p, p))
    ours, few = timed(sb.jd_sbss, coords, X, sb.rings(range(7)), n_components=10)
    theirs, full = timed(sb.jd_sbss, coords, X, sb.rings(range(7)), repeat=1)
    least = np.abs(np.mean(few.sources * full.sources[:, :10], axis=0)).min()
    header(f"10 fields among p = {p}", "full fit, s", "n_components=10, s", "ratio", "least |r|")
    row("six rings", theirs, ours, f"{theirs / ours:.0f}", f"{least:.6f}")


def counts(coords: np.ndarray, p: int, density: float) -> sparse.csr_array:
    """Draw float32 counts, in which each of 60 regions favours its own variables."""
    rng, n, each = np.random.default_rng(0), len(coords), round(density * p)
    region = KDTree(coords[:60]).query(coords)[1]
    width = p // each  # a row has one entry in each stretch of this many columns
    favourites = rng.integers(width, size=(60, each), dtype=np.int32)
    columns = rng.integers(width, size=(n, each), dtype=np.int32)
    np.copyto(columns, favourites[region], where=rng.random((n, each), np.float32) < 0.1)
    columns += np.arange(each, dtype=np.int32) * width
    values = np.log1p(rng.integers(1, 6, n * each, np.uint8), dtype=np.float32)
    starts = np.arange(n + 1, dtype=np.int32) * each
    return sparse.csr_array((values, columns.ravel(), starts), (n, p))


def sparse_input() -> None:
    coords = uniform_survey(size(200_000, 2000))[0]
    X = counts(coords, size(20_000, 400), 0.03)
    job = partial(sb.jd_sbss, coords, X, pca=50, n_components=15)
    peak = peak_bytes(job)
    ours, fit = timed(job, repeat=1)
    peer = PCA(50, svd_solver="arpack", random_state=0)
    theirs = timed(peer.fit_transform, X, repeat=1)[0]
    check(fit.unmixing @ peer.components_.T @ peer.components_, fit.unmixing, 0.02)
    header(f"{X.shape[0]:,} x {X.shape[1]:,}", "PCA, s", "jd_sbss, s", "matrix, MB", "above it, MB")
    row(
        "pca=50",
        theirs,
        ours,
        f"{(X.data.nbytes + X.indices.nbytes) / 1e6:.0f}",
        f"{peak / 1e6:.0f}",
    )


def denoising() -> None:
    recipes = {f"pca={count}": {"pca": count} for count in (5, 10, 20)}
    recipes["n_components=10"] = {"n_components": 10}
    header("RMSE over the mean value", "noise", "noisy", *recipes, "Spectral Python's MNF, 10")
    for name in size(("jasper", "samson", "indian_pines"), ("samson",)):
        clean, rng = scene(name), np.random.default_rng(0)
        levels = {"2%": 0.02, "20%": 0.2, "0 to 40%, by band": 0.4 * rng.random(clean.shape[-1])}
        for noise, level in levels.items():
            noisy = clean + clean.mean() * level * rng.normal(size=clean.shape)
            fits = [sb.jd_sbss_grid(noisy, **MNF_RECIPE, **each) for each in recipes.values()]
            found = [noisy, *(fit.inverse_transform(fit.sources) for fit in fits)]
            found.append(mnf(noisy).denoise(noisy, num=10).real)
            errors = (np.sqrt(np.mean((each - clean) ** 2)) / clean.mean() for each in found)
            row(name, noise, *(f"{error:.3f}" for error in errors))


def log_counts(sample: Any) -> sparse.csr_array:
    raw = sparse.csr_array(
        (sample["data"] * 1.0, sample["indices"], sample["indptr"]), tuple(sample["shape"])
    )
    totals = np.maximum(raw.sum(axis=1), 1)
    return sparse.csr_array(raw * (np.median(totals) / totals)[:, None]).log1p()


def recipe(coords: np.ndarray, X: sparse.csr_array, spatial: bool = True) -> np.ndarray:
    """That of the manual or, if not `spatial`, 15 principal components smoothed alike."""
    distances, nearest = KDTree(coords).query(coords, 19)
    if not spatial:
        return PCA(15, svd_solver="arpack", random_state=0).fit_transform(X)[nearest].mean(axis=1)
    ball = sb.Ball(np.median(distances[:, -1]))
    fit = sb.jd_sbss(
        coords, X, ball, scatter="difference", pca=min(50, X.shape[1]), n_components=15
    )
    return fit.sources[nearest].mean(axis=1)


def graph_pca(coords: np.ndarray, X: sparse.csr_array, strength: float) -> np.ndarray:
    """Minimise |X - Z W'|^2 + strength tr(Z' L Z) for standardised X and 50 components."""
    graph = kneighbors_graph(coords, 6)
    smoothing = (
        sparse.identity(len(coords)) + strength * sparse.csgraph.laplacian(graph + graph.T) / 2
    )
    values = X.toarray() - X.mean(axis=0)
    values /= np.maximum(values.std(axis=0), 1e-12)
    smooth = splu(sparse.csc_array(smoothing)).solve(values)
    product = sparse.linalg.LinearOperator((X.shape[1],) * 2, lambda v: values.T @ (smooth @ v))
    count = min(50, X.shape[1] - 1)
    return smooth @ sparse.linalg.eigsh(product, count, v0=np.ones(X.shape[1]))[1]


def tissue() -> None:
    """The score is the adjusted Rand index of k-means against the authors' labels."""
    methods = {
        "recipe": recipe,
        "PCA, same smoothing": partial(recipe, spatial=False),
        "GraphPCA, λ = 0.5": partial(graph_pca, strength=0.5),
        "GraphPCA, λ = 5": partial(graph_pca, strength=5),
    }
    header("ARI (seconds)", *methods)
    for name in size(("dlpfc_151673", "starmapV1", "mpfc_BZ5", "osmfish"), ("mpfc_BZ5",)):
        sample = np.load(data_file(f"tissue/{name}.npz"))
        labelled, cells = sample["labels"] != "", []
        truth = sample["labels"][labelled]
        for method in methods.values():
            seconds, scores = timed(method, sample["coords"], log_counts(sample), repeat=2)
            runs = (KMeans(len(set(truth)), n_init=10, random_state=s) for s in range(size(5, 1)))
            rates = [adjusted_rand_score(truth, k.fit_predict(scores[labelled])) for k in runs]
            cells.append(f"{np.mean(rates):.2f} ({seconds:.2f})")
        row(name, *cells)


if __name__ == "__main__":
    run(__doc__, pines, features, many_variables, sparse_input, denoising, tissue)
