// Isotropic covariance models, and the small dense systems that conditioning on neighbours needs.
#pragma once

#include <vector>

#include "base/dense.hpp"

namespace spbss {

// A correlation function is given as a table, so that any Matern shape costs the same and no
// Bessel function is needed here. Row i holds the coefficients, constant first, of a polynomial on
// [-1, 1] that stands for the i-th interval of log(distance / range).
struct Covariance {
    static constexpr Size terms = 10;
    Input table;
    double log_first, log_step;
    double log_range, partial_sill, nugget;
    double twin_nugget; // see SiteError

    // The covariance of distinct samples, from logarithms of squared distances.
    void evaluate(const double* log_squared, Size count, double* out) const;
};

// A site's own variance is the greater of its share of the nugget (less than 1 for the mean of
// several samples) and, if it is a twin (1, else 0) of a nearly coincident site, the twin nugget.
struct SiteError {
    double share, twin;
};

// Added to a sample's variance, as a share of the partial sill. It exceeds the table's error, so
// very smooth models still factorise.
constexpr double jitter = 1e-11;

// out[i][j] = the covariance between row i of a and row j of b, without the nugget.
void covariance_matrix(Input a, Input b, const Covariance& model, Output out, Job& job);

// A target and its neighbours. The distances are worked out once for all models.
class LocalSystem {
  public:
    explicit LocalSystem(Size capacity);

    void set_sites(Input points, const Id* neighbors, Size count, const double* target);

    // Finds the weights of simple kriging, or of ordinary kriging if they must sum to one, and
    // returns the variance of the error. `errors` is by row of the points, and may be null.
    double solve(const Covariance& model, bool sum_to_one, const SiteError* errors);

    const double* weights() const { return sides_.row(0); }

  private:
    Size count_ = 0;
    const Id* neighbors_ = nullptr;
    Buffer<double> logs_, values_; // the pairs of neighbours row by row, then the target's
    Matrix factor_, sides_;
};

} // namespace spbss
