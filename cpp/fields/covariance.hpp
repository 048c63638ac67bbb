// Defines isotropic covariance models, and the sampled data that they describe.
//
// The idiom is a table look-up by the bits of a float. Python tabulates the correlation function as
// a piecewise polynomial in x = (distance / range)^2. Each octave of x is cut into eight equal
// pieces, so the exponent and the first three bits of the mantissa are the number of the piece. Any
// Matern shape then costs the same, and no Bessel function, logarithm or square root is needed
// here.
#pragma once

#include <algorithm>
#include <vector>

#include "base/dense.hpp"

namespace spbss {

constexpr const char* singular_model =
    "the covariance model is singular at these sites; add a nugget";

// This is added to a sample's variance, as a share of the partial sill. It exceeds the table's
// error, so very smooth models still factorise.
constexpr double jitter = 1e-11;

// The covariance is partial_sill * correlation, plus the nugget for a sample with itself. The table
// starts at x = `first`, a power of two. Each row holds the polynomial of one piece on [-1, 1],
// constant first.
struct Covariance {
    static constexpr Size terms = 8;
    static constexpr int octave_bits = 3;
    Input table;
    double first;
    double range, partial_sill, nugget;
    double twin_nugget; // see Samples

    // Writes the covariances of distinct samples at `count` squared distances, which must be a
    // multiple of four. `out` may be `squared`.
    void evaluate(const double* squared, Size count, double* out) const;

    // Returns the variance of a site that has this row of Samples::errors.
    double sample_variance(const double* errors) const {
        return partial_sill * (1 + jitter) + std::max(nugget * errors[0], twin_nugget * errors[1]);
    }
};

// Samples are values at sites. `values` has `width` rows for each site, and a column for each set
// of values.
//
// A site's error variance is the greater of two nuggets. Its row of `errors` holds their factors:
// its share of the nugget (less than 1 for the mean of several samples), and 1 for the twin nugget
// if it nearly coincides with another site, else 0.
struct Samples {
    Input points, errors, values;
    Size width;
    Size n_sets() const { return values.columns; }
    const double* sets(Size site, Size field) const { return values.row(site * width + field); }
};

// Sets out[j], from j = `from` on and in whole vectors, to the squared distance between column j of
// `axes` and a point, whose coordinates lie `step` apart.
void squared_distances(Input axes, Size from, const double* point, Size step, double* out);

// Sets out[i][j] to the covariance between row i of a and row j of b, without the nugget.
void covariance_matrix(Input a, Input b, const Covariance& model, Output out, Job& job);

} // namespace spbss
