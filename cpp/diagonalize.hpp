// Diagonalises several symmetric matrices jointly, by Givens rotations (Clarkson, 1988).
//
// The method is a cyclic Jacobi iteration. A sweep visits every pair of indices (i, j), and rotates
// rows and columns i and j of all matrices by one angle t. With d = M[i][i] - M[j][j] and
// o = 2 M[i][j], and with sums over the matrices, the criterion is then
//
//     constant + (x cos 4t + y sin 4t) / 4,    x = sum(d^2) - sum(o^2),    y = 2 sum(d o),
//
// which is greatest at best = atan2(y, x) / 4. Plain sweeps converge only linearly, and slowly
// where the matrices cannot be made diagonal. So they are over-relaxed: t = factor * best. The
// criterion is a cosine of 4 (t - best), so no factor from 0 to 2 can lower it.
#pragma once

#include "base/dense.hpp"

namespace spbss {

// Up to this size one thread rotates the matrices in cache. Larger ones are swept by blocks.
constexpr Size direct_limit = 64;

// Sweeps tells how many sweeps were made, and whether the last one met the tolerance.
struct Sweeps {
    Size count;
    bool converged;
};

// `matrices` stacks symmetric p x p matrices M, with entries of order 1 at most. Finds the
// `rotation` U that maximises the summed squares of the diagonals of U M U', starting from the
// identity. It has converged when no pair's best angle in a sweep exceeds `tolerance`.
Sweeps joint_diagonalize(Input matrices, double tolerance, Size max_sweeps, Output rotation,
                         Job& job);

} // namespace spbss
