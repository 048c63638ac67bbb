// Orthogonal joint diagonalisation by Givens rotations (Clarkson, 1988).
#pragma once

#include "base/dense.hpp"

namespace spbss {

// Up to this size one thread rotates the matrices in cache. Larger ones are swept by blocks.
constexpr Size direct_limit = 64;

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
