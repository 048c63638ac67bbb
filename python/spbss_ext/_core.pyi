from collections.abc import Callable, Sequence
from typing import Any

from ._base.types import Array, Ids, Integers, Mask

_Progress = Callable[[float], None] | None
_Model = tuple[Array, float, float, float, float, float]
_Shell = tuple[float, float, Sequence[float] | None]
_Weighted = tuple[_Shell, float, Callable[[Array], Array] | None]

def build_info() -> dict[str, str | bool]: ...
def cpu_has_avx2() -> bool: ...
def extremes(x: Array) -> list[float]: ...
def split_columns(
    x: Array, n_sampled: int, logarithms: bool, spike: float, threads: int
) -> list[tuple[float, float, float, float, float, bool]]: ...
def max_threads() -> int: ...
def bound_processors() -> int: ...
def dismiss_threads() -> None: ...
def moments(x: Array, centre: Array, matrix: Array | None, threads: int) -> tuple[Array, Array]: ...
def sign_moments(
    x: Array, centre: Array, matrix: Array, *, least_norm: float, threads: int
) -> tuple[Array, Array, float, float]: ...
def project(x: Array, centre: Array, matrix: Array, threads: int) -> Array: ...
def joint_diagonalize(
    matrices: Array, *, tolerance: float, max_sweeps: int, threads: int, progress: _Progress
) -> tuple[Array, int, bool]: ...
def varimax(loadings: Array) -> Array: ...
def pham_diagonalize(
    matrices: Array,
    *,
    weights: Array,
    start: Array,
    loadings: Array,
    level: Array,
    strength: float,
    small: float,
    tolerance: float,
    max_steps: int,
    threads: int,
    progress: _Progress,
) -> tuple[Array, int, bool]: ...

class SparseRows:
    def __init__(self, values: Any, columns: Any, starts: Integers, width: int) -> None: ...
    def gram_product(self, centre: Array, v: Array, threads: int) -> Array: ...
    def project(self, matrix: Array, shift: Array, threads: int) -> Array: ...
    def column_sums(self, centre: Array, threads: int) -> Array: ...

class SiteIndex:
    def __init__(
        self, coords: Array, *, segment: Integers | None, n_segments: int, threads: int
    ) -> None: ...
    def bounds(self) -> Array: ...
    def mean_neighbors(self, reach: float, threads: int, each_copy: bool = False) -> float: ...
    def sample_distances(
        self, *, n_samples: int, ranks: list[int], slack: float, threads: int
    ) -> Array: ...
    def pair_sums(
        self,
        x: Array,
        *,
        centre: Array,
        matrix: Array | None,
        shells: Sequence[_Shell],
        weighted: Sequence[_Weighted],
        sphere_radius: float,
        links: Integers,
        differences: bool,
        n_sets: int,
        slab_bytes: int,
        threads: int,
        progress: _Progress,
    ) -> tuple[Array, Array]: ...
    def order(self) -> Ids: ...

def compact_parts(points: Array, count: int, threads: int) -> Integers: ...
def stencil_sums(
    pixels: Array,
    *,
    first_row: int,
    own_rows: int,
    valid: Mask | None,
    centre: Array,
    matrix: Array | None,
    terms: Sequence[Array],
    both_ways: bool,
    differences: bool,
    threads: int,
) -> Array: ...
def covariance_matrix(a: Array, b: Array, model: _Model, threads: int) -> Array: ...
def earlier_neighbors(
    points: Array, targets: Ids, *, count: int, limit: float, threads: int
) -> Ids: ...
def innovation_weights(
    points: Array,
    *,
    targets: Ids,
    neighbors: Ids,
    models: Sequence[_Model],
    sum_to_one: Sequence[bool],
    threads: int,
) -> Array: ...
def innovations(
    points: Array,
    *,
    targets: Ids,
    neighbors: Ids,
    models: Sequence[_Model],
    values: Array,
    columns: Integers,
    threads: int,
) -> tuple[Array, Array]: ...
def quadratic_forms(
    points: Array,
    *,
    targets: Ids,
    neighbors: Ids,
    models: Sequence[_Model],
    values: Array,
    threads: int,
) -> Array: ...
def color_noise(
    points: Array, *, targets: Ids, neighbors: Ids, model: _Model, noise: Array, threads: int
) -> Array: ...
def krige(
    points: Array,
    *,
    errors: Array,
    values: Array,
    models: Sequence[_Model],
    at: Array,
    neighbors: Ids,
    ordinary: bool,
    threads: int,
) -> tuple[Array, Array]: ...
def cokrige(
    points: Array,
    *,
    errors: Array,
    values: Array,
    unmixing: Array,
    models: Sequence[_Model],
    stretches: Array,
    at: Array,
    neighbors: Ids,
    starts: Integers,
    hits: Integers,
    ordinary: bool,
    local: bool,
    threads: int,
) -> tuple[Array, Array]: ...
def gibbs_sweeps(
    values: Array,
    *,
    neighbors: Ids,
    factors: Array,
    unmixing: Array,
    cells: Integers,
    bounds: Array,
    noise: Array,
) -> Array: ...
def gapped_likelihood(
    points: Array,
    *,
    errors: Array,
    values: Array,
    unmixing: Array,
    models: Sequence[_Model],
    stretches: Array,
    trials: Sequence[_Model],
    trial_stretches: Array,
    owners: Integers,
    sites: Ids,
    starts: Integers,
    threads: int,
) -> tuple[Array, Array, Array, Array]: ...

class NearestSites:
    def __init__(self, points: Array) -> None: ...
    def nearest(
        self, at: Array, count: int, threads: int, grouped: bool = True
    ) -> tuple[Ids, Array]: ...

def distribution_costs(
    sources: Array,
    *,
    columns: Ids,
    others: Ids,
    filters: Sequence[Array],
    distributions: Array,
    wanted: Mask,
    threads: int,
) -> Array: ...
def likelihood_equations(
    sources: Array,
    *,
    columns: Ids,
    others: Ids,
    filters: Sequence[Array],
    distributions: Array,
    starts: Integers,
    observed: bool,
    scales: Array | None,
    threads: int,
) -> tuple[Array, Array, Array, Array]: ...
def score_responses(
    sources: Array,
    *,
    columns: Ids,
    others: Ids,
    filters: Sequence[Array],
    distributions: Array,
    probes: Array,
    threads: int,
) -> tuple[Array, Array]: ...
def predict_from_neighbors(values: Array, neighbors: Ids, weights: Array | None) -> Array: ...
