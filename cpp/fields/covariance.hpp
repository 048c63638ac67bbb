// Isotropic covariance models, and the small dense systems that conditioning on neighbours needs.
#pragma once

#include <vector>

#include "base/dense.hpp"
#include "base/simd.hpp"

namespace spbss {

// A correlation function is given as a table, so that any Matern shape costs the same and no
// Bessel function is needed here. Each octave of (distance / range)^2, from the power of two
// `first` on, is cut into equal pieces, which the leading bits of that number pick out. A row of
// the table holds a piece's polynomial on [-1, 1], constant first.
struct Covariance {
    static constexpr Size terms = 8;
    static constexpr int octave_bits = 3;
    Input table;
    double first;
    double range, partial_sill, nugget;
    double twin_nugget; // see SiteError

    // The covariance of distinct samples, from whole vectors of squared distances.
    void evaluate(const double* squared, Size count, double* out) const;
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

// The kriging systems of four targets, one in each vector lane. Systems this small leave a
// general solver mostly branching. The distances are worked out once for all models.
class LocalSystems {
  public:
    LocalSystems(Size size, Size dimensions);

    // Set every lane, and then measure. `errors` is by row of the points, and may be null.
    void set_sites(Size lane, Input points, const Id* neighbors, Size count, const double* target,
                   const SiteError* errors);
    void measure();

    // Finds the weights of simple kriging, or of ordinary kriging if they must sum to one (which
    // needs full lists), and returns the variances of the errors.
    std::array<double, lanes> solve(const Covariance& model, bool sum_to_one);

    double weight(Size lane, Size neighbor) const { return weights_.data[neighbor * lanes + lane]; }

  private:
    static constexpr Size block = 6; // rows that share the loads of a column's dot products

    void factorize();

    Size m_, d_;
    Matrix sites_, shares_, squared_, factor_, weights_;
};

} // namespace spbss
