// Computes local scatter matrices, without an n x n matrix or a list of pairs.
//
// The double sum over pairs is factored as
//
//     sum_i sum_j f(s_i - s_j) y_i y_j'  =  sum_i y_i t_i',    t_i = sum_j f(s_i - s_j) y_j,
//
// for sites s, rows y and a kernel f. Point i is called the target, and j the candidate. A pair
// then costs at most p additions instead of p^2 products, and the outer sum is one matrix product
// for a block of targets. There are three methods for the sums t, and one that needs none:
//
//   narrow_shells.hpp   0/1 kernels that are thin beside a leaf: list the neighbours and add them
//   strip_sums.hpp      wider 0/1 kernels: take prefix sums, and test only along the edges
//   weighted_sums.hpp   all other kernels: multiply by a tile of weights
//   gauss_grid.hpp      wide Gaussian kernels: spread the rows onto a grid
//
// For products each pair is met once, from its earlier point. For differences it is met from both
// ends, because the sum of (y_i - y_j)(y_i - y_j)' is minus that of y_i (y_j - y_i)' over both
// orders. Strips and grids subtract after they have added, which can lose the differences of data
// that have distant levels. The result shows that, and the sums are then made again pair by pair.
#pragma once

#include <algorithm>

#include "scatter/kernels.hpp"
#include "search/site_index.hpp"

namespace spbss {

struct PairRequest {
    KernelSet kernels;

    // Row s lists the segments whose sites pair with those of segment s, or -1. If s lists t,
    // then t lists s.
    View<const std::int64_t> links;

    bool differences = false;

    // The mapped columns form this many data sets of equal width, which share the search.
    Size n_sets = 1;

    // Mapped rows that need more memory than this are gathered and summed a slab at a time.
    Size slab_bytes = 1;

    bool pairs_within(Size segment) const {
        return std::count(links.row(segment), links.row(segment) + links.columns, segment) > 0;
    }

    // Returns one kernel's part of the matrices of pair_sums().
    Output matrices_of(Size kernel, Output matrices) const {
        return matrices.block(kernel * n_sets * matrices.columns, 0, n_sets * matrices.columns,
                              matrices.columns);
    }
};

// Adds a' b to a stack of square matrices, one for each data set among the columns of a and b.
inline void add_products_by_set(Input a, Input b, Output stack) {
    const Size width = stack.columns;
    for (Size first = 0; first < stack.rows; first += width)
        add_transposed_product(a.block(0, first, a.rows, width), b.block(0, first, a.rows, width),
                               stack.block(first, 0, width, width));
}

// For each kernel f, shells first, sums over the unordered pairs of distinct mapped rows y.
// `matrices` stacks a square block by kernel, then by data set; its symmetric part is the sum of
// f (y_i y_j' + y_j y_i') / 2, or of f (y_i - y_j)(y_i - y_j)'. `totals` has a row for each
// kernel: the number of pairs with a weight, and the sum of f^2.
void pair_sums(const SiteIndex& index, Stored x, const AffineMap& map, const PairRequest& request,
               Output matrices, Output totals, Job& job);

} // namespace spbss
