// Factorises symmetric positive definite matrices as L D L', with a unit lower triangle L.
//
// This is Cholesky's method without its square roots. It is written out because kriging needs it to
// stop part of the way, and because most of these matrices are too small for Eigen's blocking. The
// factor is kept as the `multipliers` N = I - L', of which only the strict upper triangle is used.
// Rows are taken in panels of four, so that nearly all the work is in register-tiled products.
#pragma once

#include <vector>

#include "base/dense.hpp"

namespace spbss {

// Eliminates the first `pivots` unknowns from the upper triangle of `a`, whose columns beyond its
// rows are right-hand sides. Those rows become D L', and the others the Schur complement. Both
// matrices need room for a whole panel at their end, and finite entries below the diagonal.
void eliminate(Output a, Output multipliers, Size pivots, Job& job);

// Adds sum(N[j][i] x[i] over i > j) to row j of x, from row `pivots` - 1 up to the first.
void back_substitute(Input multipliers, Size pivots, Output x);

// An Ldl is the whole factorisation of one matrix K. The columns of x are right-hand sides.
class Ldl {
  public:
    // Returns zeros of the shape that the constructor takes.
    static Matrix workspace(Size size);

    // Takes the upper triangle of K from a workspace, and overwrites it.
    Ldl(Output workspace, Job& job);

    void whiten(Output x) const; // x = inv(L sqrt(D)) x
    void solve(Output x) const;  // x = inv(K) x
    double log_determinant() const;

    // Returns the rows and columns of inv(K) from `first` on, which need no others.
    Matrix inverse(Size first) const;

  private:
    Size size() const { return multipliers_.columns; }
    void forward_substitute(Output x) const;

    Matrix multipliers_;
    std::vector<double> inverse_pivots_;
};

} // namespace spbss
