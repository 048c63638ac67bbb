// Computes local covariance matrices on a regular grid, where no search is needed.
//
// The idiom is the prefix sum. Along the last axis, a run of pixels with one weight is the
// difference of two running sums, so a disc or a ring costs a few terms for each of its lines,
// whatever its area. The sum over neighbours is then multiplied by the pixel, as in pair_sums.hpp.
#pragma once

#include <vector>

#include "base/dense.hpp"

namespace spbss {

// For the pixel at (row, line, x), a term is `weight` times the sum of the pixels of the line
// (row + this.row, line + this.line) that come before x + this.x. Two terms make a run.
struct StencilTerm {
    Size row, line, x;
    double weight;
};
using Stencil = std::vector<StencilTerm>;

struct Grid {
    Size rows, lines, width;  // a plane has one line to a row
    Size first_row, own_rows; // the other rows serve only as neighbours
    const bool* valid;        // which pixels count, or null for all; the others must map to zero
};

enum class Pairing {
    forward,    // the stencils meet each pair once
    both_ways,  // twice, so the total is symmetric, and its upper triangle is mirrored
    differences // twice, and the pixel's own value is taken from each neighbour's
};

// Computes, for each stencil, the sum over the own pixels of y s', where y is the mapped pixel and
// s the sum of its terms. Pixels outside the grid count as zero. In each line, the weights must sum
// to zero.
void stencil_sums(Input pixels, const Grid& grid, const AffineMap& map,
                  const std::vector<Stencil>& stencils, Pairing pairing, Output matrices, Job& job);

} // namespace spbss
