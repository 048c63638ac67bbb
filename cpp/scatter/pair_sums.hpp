// Computes local scatter matrices, without an n x n matrix or a list of pairs.
//
// The double sum over pairs is factored as
//
//     sum_i sum_j f(s_i - s_j) y_i y_j'  =  sum_i y_i t_i',    t_i = sum_j f(s_i - s_j) y_j,
//
// for sites s, rows y and a kernel f. A pair then costs p additions instead of p^2 products, and
// the outer sum is one matrix product for a block of points. The sums t are made for one leaf of
// "targets" at a time, from the "candidates" in the leaves near it, by one of three methods:
//
//   narrow_shells.hpp   0/1 kernels that are thin beside a leaf: list the neighbours and add them
//   wide_shells.hpp     wider 0/1 kernels: add whole groups of points, and test only along the
//   edges weighted_sums.hpp   all other kernels: multiply by a tile of weights
#pragma once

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
};

// For each kernel f, shells first, sums over the unordered pairs of distinct mapped rows y.
// `matrices` stacks a square block by kernel, then by data set; its symmetric part is the sum of
// f (y_i y_j' + y_j y_i') / 2, or of f (y_i - y_j)(y_i - y_j)'. `totals` has a row for each
// kernel: the number of pairs with a weight, and the sum of f^2. It may sort the index into quads.
void pair_sums(SiteIndex& index, Stored x, const AffineMap& map, const PairRequest& request,
               Output matrices, Output totals, Job& job);

} // namespace spbss
