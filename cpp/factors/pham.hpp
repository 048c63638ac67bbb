// Diagonalises many covariance matrices jointly by a matrix that need not be a rotation.
//
// Over the matrices B whose m rows b_j have length 1, it minimises
//
//     sum_k w_k sum_j log(b_j' M_k b_j) / 2 - log |det B|  +  the prior,
//
// with weights w_k that sum to 1. Without the prior that is the criterion of Pham (2001): the
// negative log-likelihood of independent Gaussian sources whose variances change from one matrix to
// the next. A step is B <- (I + E) B. Near a solution the Hessian couples E_ij only with E_ji, so
// Newton's step is a 2 x 2 system for each pair.
#pragma once

#include "base/dense.hpp"
#include "diagonalize.hpp"

namespace spbss {

// The prior prefers loadings A = loadings inv(B) that are mostly small. For p variables it is
//
//     strength / (2 p) * sum_lj log(small^2 + (A_lj - level_l shift_j)^2),
//
// with the best shift for each source. Log-ratios fix a column of A only up to a multiple of
// `level`; for other data `level` is all zeros.
struct SparsePrior {
    Input loadings;      // (p, m), for B = I
    const double* level; // (p)
    double strength, small;
};

// Each row of `matrices` holds the upper triangle of one, row by row. `unmixing` brings the start,
// and receives B. The search stops after a step E whose Frobenius norm is below `tolerance`.
Sweeps pham_diagonalize(Input matrices, const double* weights, const SparsePrior& prior,
                        double tolerance, Size max_steps, Output unmixing, Job& job);

} // namespace spbss
