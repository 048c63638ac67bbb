"""Sums over the pairs of a grid: by running sums in the core, or by FFT where that is cheaper.

A stencil holds weights by offset. It lists each pair once, from its earlier pixel, so its first
axis runs from 0 to the margin and the others from minus to plus the margin. A wide one is as
large as the raster, so they are made one at a time.

Along a line of pixels, a ring's stencil is a few runs of equal weights. The sum of the values over
a run is the difference of two running (prefix) sums, so the cost follows the number of jumps in the
stencil and not its area. Each jump is a term. Stencils with too many terms, such as those of wide
or smooth kernels, are applied by FFT.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.types import Array, Integers, Mask
from spbss_ext._kernels import Kernel
from spbss_ext._sample import SumRequest

from ..threads import in_threads
from .cubes import Tile
from .lattice import Lattice

FFT_TERMS = 1200  # about this many running-sum terms cost as much as the transforms
CHUNK_ENTRIES = 2**20
MAX_BOTH_WAYS_ENTRIES = 2**20  # a larger stencil lists each pair only once

StencilFactory = Callable[[], Array]


def _both_ways(factory: StencilFactory) -> Array:
    """List each pair from both its pixels, so that the first axis is centred too."""
    forward = factory()
    padded = np.concatenate([np.zeros_like(forward[1:]), forward])
    return padded + np.flip(padded)


def _running_sum_terms(stencil: Array) -> Array:
    """Write a stencil as multiples of running sums: rows of (row, line, x, weight)."""
    box = stencil[:, None] if stencil.ndim == 2 else stencil
    jumps = -np.diff(box, axis=2, prepend=0, append=0)
    positions = np.nonzero(jumps)
    centre = np.array([0, box.shape[1] // 2, box.shape[2] // 2])
    return np.column_stack([np.transpose(positions) - centre, jumps[positions]])


def _fewest_terms(factories: Sequence[StencilFactory]) -> tuple[list[Array] | None, bool]:
    """Return the stencils' terms, or None if too many, and whether they are cumulative.

    Adjacent rings add up to discs, which have half as many runs. So if that takes fewer terms, the
    terms of stencil i are those of the sum of stencils 0 to i, and the caller takes differences.
    """
    separate: list[Array] | None = []
    cumulative: list[Array] | None = []
    total: Array | float = 0
    for factory in factories:
        stencil = factory()
        if cumulative is not None and ((stencil == 0) | (stencil == 1)).all():
            total = stencil + total
            cumulative = _append_terms(cumulative, total)
        else:
            cumulative = None
        separate = separate if separate is None else _append_terms(separate, stencil)
        if separate is None and cumulative is None:
            break
    if cumulative is not None and (
        separate is None or sum(map(len, cumulative)) < sum(map(len, separate))
    ):
        return cumulative, True
    return separate, False


def _append_terms(terms: list[Array], stencil: Array) -> list[Array] | None:
    """Return the list with one more stencil's terms, or None if they exceed `FFT_TERMS` in all."""
    room = FFT_TERMS - sum(map(len, terms))
    if np.count_nonzero(stencil[..., 1:] != stencil[..., :-1]) > room:
        return None
    new = _running_sum_terms(stencil)
    return [*terms, new] if len(new) <= room else None


def _spectrum(image: Array, sizes: list[int]) -> Any:
    """Pad and transform by NumPy. SciPy's would fail beside a fork, and abort beside an exit."""
    return np.fft.rfftn(image, sizes, range(len(sizes)))


class _Degrees:
    """A call gives each pixel's total weight in the pairs that start in a tile's own rows."""

    def __init__(
        self, valid: Mask | None, shape: tuple[int, ...], own_rows: int, sizes: list[int]
    ) -> None:
        self.own_rows, self.sizes, self.inside = own_rows, sizes, tuple(map(slice, shape))
        present = np.ones(shape) if valid is None else valid.astype(float)
        self.whole, self.own = _spectrum(present, sizes), _spectrum(present[:own_rows], sizes)

    def _image(self, spectrum: Array) -> Array:
        return np.fft.irfftn(spectrum, self.sizes, range(len(self.sizes)))[self.inside]

    def __call__(self, response: Array) -> Array:
        """Correlate and convolve the pixels in use with a stencil, given its transform."""
        as_first = self._image(self.whole * response.conj())
        as_first[self.own_rows :] = 0
        return (as_first + self._image(self.own * response)).ravel()


class Stencils:
    """This class applies stencils of equal margins to tiles, by whichever method is cheaper."""

    def __init__(
        self,
        factories: Sequence[StencilFactory],
        margins: Integers,
        both_ways: bool = False,
        differences: bool = False,
    ) -> None:
        """Choose between running sums and the FFT, for which `terms` is None.

        `both_ways` asks that each pair be listed from both its pixels. That has twice the terms and
        half the products. It is granted only with running sums, whose differences need it.
        """
        self.factories = factories
        self.margins = margins
        self.terms: list[Array] | None = None
        if (both_ways or differences) and np.prod(2.0 * margins + 1) < MAX_BOTH_WAYS_ENTRIES:
            self.terms, self.cumulative = _fewest_terms(
                [partial(_both_ways, factory) for factory in factories]
            )
        self.both_ways = self.terms is not None
        for terms in self.terms or ():
            terms[:, 0] -= margins[0]
        if not self.both_ways and not differences:
            self.terms, self.cumulative = _fewest_terms(factories)

    def apply(
        self, block: Array, tile: Tile, request: SumRequest, threads: int, valid: Mask | None = None
    ) -> Array:
        """Return (k, r, r) halves of the sums over pairs, which add up over the tiles."""
        if not self.both_ways:
            block = block[tile.rows_before :]
        if self.terms is None:
            return self._by_fft(block, tile.own_rows, request, threads, valid)
        sums = core.stencil_sums(
            block[:, None] if block.ndim == 3 else block,
            first_row=tile.rows_before if self.both_ways else 0,
            own_rows=tile.own_rows,
            valid=valid,
            centre=request.centre,
            matrix=request.matrix,
            terms=self.terms,
            both_ways=self.both_ways,
            differences=request.differences,
            threads=threads,
        )
        if request.differences:  # the core sums y_i (y_j - y_i)', which has the opposite sign
            sums *= -1
        elif self.both_ways:  # each pair was met twice
            sums *= 0.5
        return np.diff(sums, axis=0, prepend=0) if self.cumulative else sums

    def _by_fft(
        self, block: Array, own_rows: int, request: SumRequest, threads: int, valid: Mask | None
    ) -> Array:
        """Return the sums of w(h) y(s) y(s + h)' over a tile, in the frequency domain.

        By Parseval's theorem they are sums of cross-spectra, weighted by the stencil's transform,
        so no inverse transform is needed. Padding by the margins keeps pairs from wrapping around.
        For differences, those sums and their transposes are taken from the sum of d(s) y(s) y(s)',
        where d is the total weight of the pairs that a pixel is in.
        """
        from scipy.fft import next_fast_len

        matrix = np.eye(block.shape[-1]) if request.matrix is None else request.matrix
        y = core.project(block, request.centre, matrix, threads).reshape(*block.shape[:-1], -1)
        sizes = [next_fast_len(int(size), True) for size in block.shape[:-1] + self.margins]

        def spectra(pixels: Array) -> Array:
            transforms = np.empty((pixels.shape[-1], *sizes[:-1], sizes[-1] // 2 + 1), complex)

            def fill(j: int) -> None:
                transforms[j] = _spectrum(pixels[..., j], sizes)

            list(in_threads(fill, range(len(transforms)), threads))
            return transforms.reshape(len(transforms), -1)

        whole = spectra(y)
        own = whole if own_rows == len(block) else spectra(y[:own_rows])
        degrees = (
            _Degrees(valid, block.shape[:-1], own_rows, sizes) if request.differences else None
        )
        rows = y.reshape(-1, y.shape[-1]) if degrees else None
        del y
        # A real transform keeps one of each two conjugate frequencies.
        is_single = 2 * np.arange(sizes[-1] // 2 + 1) % sizes[-1] == 0
        multiplicity = np.where(is_single, 1, 2) / math.prod(sizes)
        sums = np.zeros((len(self.factories), len(whole), len(whole)))
        step = max(1024, CHUNK_ENTRIES // len(whole))
        for total, factory in zip(sums, self.factories, strict=True):
            response = _spectrum(self._wrapped(factory(), sizes), sizes)
            squares = None if rows is None or not degrees else (rows.T * degrees(response)) @ rows
            response *= multiplicity
            for begin in range(0, response.size, step):
                part = slice(begin, begin + step)
                weighted = own[:, part] * response.ravel()[part]
                total += weighted.view(np.float64) @ whole[:, part].view(np.float64).T
            del response
            if squares is not None:
                total[:] = squares - total - total.T
        return sums

    def _wrapped(self, stencil: Array, sizes: list[int]) -> Array:
        """Put the offset 0 at the origin of a periodic box."""
        offsets = [np.arange(-margin, margin + 1) for margin in self.margins[1:]]
        box = np.zeros(sizes)
        box[np.ix_(np.arange(len(stencil)), *offsets)] = stencil
        return box


def _weight_stencil(lattice: Lattice, kernel: Kernel, margins: Integers) -> Array:
    """Return the symmetrised weights (f(h) + f(-h)) / 2."""
    forward, backward = lattice.weights(kernel, margins)
    return forward if backward is forward else (forward + backward) / 2


def _support_stencil(lattice: Lattice, kernel: Kernel, margins: Integers) -> Array:
    """Return 1 at the offsets that have a weight in either direction, to count pairs."""
    forward, backward = lattice.weights(kernel, margins)
    return ((forward != 0) | (backward != 0)).astype(float)


def _squared_stencil(lattice: Lattice, kernel: Kernel, margins: Integers) -> Array:
    """Return (f(h)^2 + f(-h)^2) / 2, whose sum normalizes a scatter matrix."""
    forward, backward = lattice.weights(kernel, margins)
    return (forward**2 + backward**2) / 2


class KernelStencils:
    """This holds the stencils of some kernels' weights, and those that count their pairs.

    Without gaps the counts follow from the grid's shape, and `pair_counters` is None. Balls and
    rings weigh by 0 or 1, so their weights serve for the counts and for the squares too.
    """

    def __init__(
        self,
        lattice: Lattice,
        kernels: Sequence[Kernel],
        *,
        has_gaps: bool,
        both_ways: bool,
        differences: bool,
    ) -> None:
        self.lattice = lattice
        margins = lattice.halo(kernels)

        def factories(
            factory: Callable[[Lattice, Kernel, Integers], Array],
        ) -> list[StencilFactory]:
            return [partial(factory, lattice, kernel, margins) for kernel in kernels]

        self.weights = Stencils(factories(_weight_stencil), margins, both_ways, differences)
        self.indicators = all(kernel._is_indicator for kernel in kernels)
        self._counting_factories = (
            factories(_weight_stencil)
            if self.indicators
            else factories(_support_stencil) + factories(_squared_stencil)
        )
        self.pair_counters = Stencils(self._counting_factories, margins) if has_gaps else None

    def counts_and_squares(self, totals: Array | None) -> tuple[Array, Array]:
        """Return each kernel's number of pairs and sum of f^2, given any `pair_counters` totals."""
        if totals is None:
            totals = np.array(
                [self.lattice.n_pairs(factory()) for factory in self._counting_factories]
            )
        if self.indicators:
            return np.round(totals), np.round(totals)
        counts, squares = totals.reshape(2, -1)
        return np.round(counts), squares
