// Draws the cells that are only known to lie between two bounds, given all the other cells.
//
// The sources z_s = X w_s are independent fields. Under Vecchia's approximation their innovations
// are e_s = L_s z_s for a sparse L_s (see vecchia.hpp), and minus the log-density of X is the sum
// of all e^2 / 2. That is quadratic in any one cell, which is therefore normal given the others.
// For the cell x of variable a at site i, and with l_s for column i of L_s,
//
//     precision = sum over s of w_s[a]^2 l_s'l_s,
//     mean      = x - (sum over s of w_s[a] l_s'e_s) / precision.
//
// The idiom is Metropolis within Gibbs, with Adler's over-relaxed step as the proposal:
//
//     mean + r (x - mean) + sqrt((1 - r^2) / precision) u,    for a standard normal u.
//
// For any r between -1 and 1 that step is reversible under the normal distribution, so it is
// accepted exactly if it stays within the bounds. No truncated distribution has to be inverted.
#pragma once

#include "base/dense.hpp"

namespace spbss {

// Each visit to a cell makes one step for each of these r. The first crosses to the other side of
// the mean, which speeds up smooth fields. The second is short, for cells pressed against a bound.
constexpr std::array<double, 2> relaxations{-0.8, 0.8};

struct BoundedCells {
    const std::int64_t* positions; // site * p + variable, ascending
    Input bounds;                  // the least and the greatest value of each
};

// Updates the cells of `values` in turn, in as many sweeps as `noise` lasts: it has a row for each
// visit. Row k of `neighbors` is the conditioning set of site k, and `factors` is the result of
// innovation_weights() for the sources' models.
void gibbs_sweeps(View<const Id> neighbors, Input factors, Input unmixing,
                  const BoundedCells& cells, Input noise, Output values, Job& job);

} // namespace spbss
