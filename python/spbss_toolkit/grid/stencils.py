"""Sums over the pairs of a grid: by running sums in the core, or by FFT where that is cheaper.

A stencil holds weights by offset. It lists each pair once, from its earlier pixel, so its first
axis runs from 0 to the margin and the others from minus to plus the margin. A wide one is as
large as the raster, so they are made one at a time.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.types import Array, Integers, Mask
from spbss_ext._kernels import Ball, Kernel, Ring
from spbss_ext._sample import SumRequest

from .cubes import Tile
from .lattice import Lattice

FFT_TERMS = 1200  # about this many running-sum terms cost as much as the transforms
CHUNK_ENTRIES = 2**20
MOST_BOTH_WAYS = 2**20  # entries of a stencil

Maker = Callable[[], Array]


def _both_ways(make: Maker) -> Array:
    """List each pair from both its pixels, so that the first axis is centred too."""
    forth = make()
    padded = np.concatenate([np.zeros_like(forth[1:]), forth])
    return padded + np.flip(padded)


def _terms(stencil: Array) -> Array:
    """Write a stencil as multiples of running sums: rows of (row, line, x, weight)."""
    box = stencil[:, None] if stencil.ndim == 2 else stencil
    jumps = -np.diff(box, axis=2, prepend=0, append=0)
    at = np.nonzero(jumps)
    centre = np.array([0, box.shape[1] // 2, box.shape[2] // 2])
    return np.column_stack([np.transpose(at) - centre, jumps[at]])


def _fewest_terms(makers: Sequence[Maker]) -> tuple[list[Array] | None, bool]:
    """Return the stencils' terms, or None if too many, and whether they are of running totals.

    Adjacent rings add up to discs, which have half the runs.
    """
    plain: list[Array] | None = []
    summed: list[Array] | None = []
    total: Array | float = 0
    for make in makers:
        stencil = make()
        if summed is not None and ((stencil == 0) | (stencil == 1)).all():
            total = stencil + total
            summed = _extended(summed, total)
        else:
            summed = None
        plain = plain if plain is None else _extended(plain, stencil)
        if plain is None and summed is None:
            break
    if summed is not None and (plain is None or sum(map(len, summed)) < sum(map(len, plain))):
        return summed, True
    return plain, False


def _extended(terms: list[Array], stencil: Array) -> list[Array] | None:
    room = FFT_TERMS - sum(map(len, terms))
    if np.count_nonzero(stencil[..., 1:] != stencil[..., :-1]) > room:
        return None
    new = _terms(stencil)
    return [*terms, new] if len(new) <= room else None


class Stencils:
    """Some stencils, all within the same margins."""

    def __init__(self, makers: Sequence[Maker], margins: Integers, both_ways: bool = False) -> None:
        """`both_ways` has twice the terms and half the products. The FFT has no use for it."""
        self.makers = makers
        self.margins = margins
        self.terms: list[Array] | None = None
        if both_ways and np.prod(2.0 * margins + 1) < MOST_BOTH_WAYS:
            self.terms, self.summed = _fewest_terms([partial(_both_ways, make) for make in makers])
        self.both_ways = self.terms is not None
        for terms in self.terms or ():
            terms[:, 0] -= margins[0]
        if not self.both_ways:
            self.terms, self.summed = _fewest_terms(makers)

    def apply(
        self, block: Array, tile: Tile, rows: SumRequest, threads: int, valid: Mask | None = None
    ) -> Array:
        """Return (k, r, r) halves of the sums over pairs, which add up over the tiles."""
        if not self.both_ways:
            block = block[tile.lead :]
        if self.terms is None:
            return self._by_fft(block, tile.own_rows, rows, threads)
        sums = core.stencil_sums(
            block[:, None] if block.ndim == 3 else block,
            first_row=tile.lead if self.both_ways else 0,
            own_rows=tile.own_rows,
            valid=valid,
            centre=rows.centre,
            matrix=rows.matrix,
            terms=self.terms,
            both_ways=self.both_ways,
            differences=rows.differences,
            threads=threads,
        )
        sums *= -1 if rows.differences else 0.5 if self.both_ways else 1
        return np.diff(sums, axis=0, prepend=0) if self.summed else sums

    def _by_fft(self, block: Array, own_rows: int, rows: SumRequest, threads: int) -> Array:
        """By Parseval's theorem the sums need no inverse transform."""
        from scipy import fft

        matrix = np.eye(block.shape[-1]) if rows.matrix is None else rows.matrix
        y = core.project(block, rows.centre, matrix, threads).reshape(*block.shape[:-1], -1)
        sizes = [fft.next_fast_len(int(size), True) for size in block.shape[:-1] + self.margins]

        def spectra(pixels: Array) -> Array:
            found = np.empty((pixels.shape[-1], *sizes[:-1], sizes[-1] // 2 + 1), complex)
            for j, band in enumerate(found):
                band[:] = fft.rfftn(pixels[..., j], sizes, workers=threads)
            return found.reshape(len(found), -1)

        whole = spectra(y)
        own = whole if own_rows == len(block) else spectra(y[:own_rows])
        del y
        # A real transform keeps one of each two conjugate frequencies.
        twice = np.where(2 * np.arange(sizes[-1] // 2 + 1) % sizes[-1] == 0, 1, 2) / np.prod(sizes)
        sums = np.zeros((len(self.makers), len(whole), len(whole)))
        step = max(1024, CHUNK_ENTRIES // len(whole))
        for total, make in zip(sums, self.makers, strict=True):
            response = fft.rfftn(self._wrapped(make(), sizes), workers=threads)
            response *= twice
            for begin in range(0, response.size, step):
                part = slice(begin, begin + step)
                weighted = own[:, part] * response.ravel()[part]
                total += weighted.view(np.float64) @ whole[:, part].view(np.float64).T
            del response
        return sums

    def _wrapped(self, stencil: Array, sizes: list[int]) -> Array:
        """Put the offset 0 at the origin of a periodic box."""
        offsets = [np.arange(-margin, margin + 1) for margin in self.margins[1:]]
        box = np.zeros(sizes)
        box[np.ix_(np.arange(len(stencil)), *offsets)] = stencil
        return box


def _weights(lattice: Lattice, kernel: Kernel, margins: Integers) -> Array:
    forth, back = lattice.weights(kernel, margins)
    return forth if back is forth else (forth + back) / 2


def _touched(lattice: Lattice, kernel: Kernel, margins: Integers) -> Array:
    forth, back = lattice.weights(kernel, margins)
    return ((forth != 0) | (back != 0)).astype(float)


def _squares(lattice: Lattice, kernel: Kernel, margins: Integers) -> Array:
    forth, back = lattice.weights(kernel, margins)
    return (forth**2 + back**2) / 2


class KernelStencils:
    """The weights of some kernels and, for a raster with gaps, the stencils that count pairs."""

    def __init__(
        self, lattice: Lattice, kernels: Sequence[Kernel], *, has_gaps: bool, both_ways: bool
    ) -> None:
        self.lattice = lattice
        margins = lattice.halo(kernels)

        def makers(make: Callable[[Lattice, Kernel, Integers], Array]) -> list[Maker]:
            return [partial(make, lattice, kernel, margins) for kernel in kernels]

        self.weights = Stencils(makers(_weights), margins, both_ways)
        self.indicators = all(isinstance(kernel, Ball | Ring) for kernel in kernels)
        self._counting = (
            makers(_weights) if self.indicators else makers(_touched) + makers(_squares)
        )
        self.tallies = Stencils(self._counting, margins) if has_gaps else None

    def counts_and_squares(self, totals: Array | None) -> tuple[Array, Array]:
        """Return each kernel's pairs and their sum of f^2, from the totals of `tallies` if any."""
        if totals is None:
            totals = np.array([self.lattice.n_pairs(make()) for make in self._counting])
        if self.indicators:
            return np.round(totals), np.round(totals)
        counts, squares = totals.reshape(2, -1)
        return np.round(counts), squares
