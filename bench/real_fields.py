"""Separation of real images and scenes, beside FastICA on neighbour residuals."""

import warnings
from collections.abc import Callable
from functools import cache, partial

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.optimize import linear_sum_assignment
from sklearn.decomposition import PCA, FastICA

import spbss_ext as sb
from residual_ica import residual_ica
from runner import data_file, header, row, run, size
from studies import parallel, random_mixing, with_noise, with_wrong_cells

SIDE = 140
WORLDS = ("clean", "20% noise", "6 wrong cells")

Images = Callable[[], list[np.ndarray]]


@cache
def survey_images() -> list[np.ndarray]:
    return list(np.load(data_file("real_fields.npz")).values())


@cache
def sample_images() -> list[np.ndarray]:
    """Return three photographs and an elevation model that scikit-learn and Matplotlib ship."""
    from matplotlib import cbook, image
    from sklearn.datasets import load_sample_images

    portrait = image.imread(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False))
    terrain = np.load(cbook.get_sample_data("jacksboro_fault_dem.npz", asfileobj=False))
    photographs = [*load_sample_images().images, portrait]
    return [terrain["elevation"], *(each.mean(axis=2)[::2, ::2] for each in photographs)]


@cache
def smooth_images() -> list[np.ndarray]:
    """Return those images, blurred by a Gaussian of 1.5 pixels."""
    return [gaussian_filter(each.astype(float), 1.5) for each in sample_images()]


@cache
def terrain_images() -> list[np.ndarray]:
    """Return the four quarters of that elevation model, which have nearly one variogram."""
    halves = np.array_split(sample_images()[0], 2)
    return [quarter for half in halves for quarter in np.array_split(half, 2, axis=1)]


def sampled_images(
    images: Images, n: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Crop and rotate each image at random, and return n common pixels, standardised."""
    pixels = rng.choice(SIDE**2, n, replace=False)
    fields = []
    for each in images():
        top, left = (rng.integers(size - SIDE + 1) for size in each.shape)
        crop = np.rot90(each[top : top + SIDE, left : left + SIDE], rng.integers(4))
        fields.append(crop.ravel()[pixels].astype(float))
    Z = np.transpose(fields)
    return np.column_stack(np.divmod(pixels, SIDE)).astype(float), (Z - Z.mean(0)) / Z.std(0)


def squared_errors(images: Images, n: int, world: str, seed: int) -> list[float]:
    rng = np.random.default_rng(seed)
    coords, Z = sampled_images(images, n, rng)
    mixing = random_mixing(Z.shape[1], rng)
    X = Z @ mixing.T
    if world == "20% noise":
        X = with_noise(X, 0.2, rng)
    if world == "6 wrong cells":
        X = with_wrong_cells(X, 6, 10, rng)
    unmixings = [sb.jd_sbss(coords, X, refine=mode).unmixing for mode in (False, "gaussian", True)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # FastICA's, that it has not converged
        unmixings.append(residual_ica(coords, X))
    return [sb.mdi(unmixing, mixing) ** 2 for unmixing in unmixings]


def noisy_error(images: Images, n: int, p: int, seed: int) -> list[float]:
    """Mix four images into p noisy variables, and score the four least noisy components."""
    rng = np.random.default_rng(seed)
    coords, Z = sampled_images(images, n, rng)
    mixing = random_mixing(4, rng) if p == 4 else rng.normal(size=(p, 4))
    X = with_noise(Z @ mixing.T, 0.2, rng)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        peer = residual_ica(coords, X)
    errors = []
    for unmixing in (sb.jd_sbss(coords, X, refine=True).unmixing, peer):
        gains = unmixing @ mixing / np.std(X @ unmixing.T, axis=0)[:, None]
        errors.append(sb.mdi(gains[np.argsort(-np.sum(gains**2, axis=1))[:4]], np.eye(4)) ** 2)
    return errors


def _study(images: Images, sizes: tuple[int, ...]) -> None:
    header("sites", "data", "default", '"gaussian"', "refine=True", "peer", "True / peer")
    seeds, ratios = range(100, size(124, 102)), []
    for n in sizes[: size(None, 1)]:
        for world in WORLDS:
            errors = parallel(world, partial(squared_errors, images, n, world), seeds).mean(axis=0)
            ratios.append(errors[2] / errors[3])
            row(f"{n:,}", world, *errors, f"{ratios[-1]:.2f}")
    print(f"\ngeometric mean of the ratios: {np.exp(np.mean(np.log(ratios))):.2f}")


def mixtures() -> None:
    survey_images()  # here, so that missing data skips the section
    _study(survey_images, (600, 2000, 8000))


def other_images() -> None:
    _study(sample_images, (2000,))


def noise() -> None:
    survey_images()
    header("images", "variables", "refine=True", "its median", "peer")
    cases = [("those above", survey_images, 12), ("smooth", smooth_images, 4)]
    cases += [("smooth", smooth_images, 12), ("one terrain", terrain_images, 4)]
    for name, images, p in cases[: size(None, 1)]:
        task = partial(noisy_error, images, size(8000, 300), p)
        ours, peer = parallel(name, task, range(100, size(108, 101))).T
        row(name, p, ours.mean(), np.median(ours), peer.mean())


def crop_error(n: int, condition: float, seed: int) -> float:
    rng = np.random.default_rng(seed)
    coords, Z = sampled_images(survey_images, n, rng)
    mixing = random_mixing(4, rng, condition)
    fit = sb.jd_sbss(coords, with_noise(Z @ mixing.T, 0.2, rng), refine=True)
    return sb.mdi(fit.unmixing, mixing) ** 2


def conditions() -> None:
    survey_images()
    header("sites", "condition number", "mean MDI²", "median", "worst")
    for n in size((2000, 8000, SIDE**2), (300,)):
        for condition in size((5.5, 10), (10,)):
            errors = parallel(
                "crops", partial(crop_error, n, condition), range(200, size(224, 201))
            )
            row(f"{n:,}", condition, errors.mean(), np.median(errors), errors.max())


def matched_correlation(sources: np.ndarray, abundances: np.ndarray) -> float:
    q = abundances.shape[1]
    r = np.abs(np.corrcoef(abundances.T, sources.T)[:q, q:])
    return float(r[linear_sum_assignment(r, maximize=True)].mean())


def abundances() -> None:
    header("scene", "PCA", "FastICA", "peer", "default", '"gaussian"', "refine=True")
    for name in ("samson", "jasper")[: size(2, 1)]:
        scene = np.load(data_file(f"cubes/{name}.npz"))
        *shape, bands = scene["cube"].shape
        X = PCA(6, svd_solver="full").fit_transform(scene["cube"].reshape(-1, bands).astype(float))
        coords = np.indices(shape).reshape(2, -1).T.astype(float)
        found = [
            X,
            FastICA(random_state=0, max_iter=1000).fit_transform(X),
            X @ residual_ica(coords, X).T,
            *(sb.jd_sbss(coords, X, refine=how).sources for how in (False, "gaussian", True)),
        ]
        truth = scene["abundances"].reshape(len(X), -1)
        row(name, *(f"{matched_correlation(each, truth):.2f}" for each in found))


if __name__ == "__main__":
    run(__doc__, mixtures, other_images, noise, conditions, abundances)
