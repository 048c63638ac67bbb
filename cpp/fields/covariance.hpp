// Isotropic covariance models.
#pragma once

#include <vector>

#include "base/dense.hpp"

namespace spbss {

constexpr const char* singular_model =
    "the covariance model is singular at these sites; add a nugget";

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
    double twin_nugget; // see Samples

    // The covariance of distinct samples, from whole vectors of squared distances.
    void evaluate(const double* squared, Size count, double* out) const;
};

// Sampled sites. `values` has `width` rows for each, and a column for each set of values.
//
// A site's own variance is the greater of two. Its row of `errors` holds their factors: its share
// of the nugget (less than 1 for the mean of several samples), and 1 for the twin nugget if it
// nearly coincides with another site, else 0.
struct Samples {
    Input points, errors, values;
    Size width;
    Size n_sets() const { return values.columns; }
    const double* sets(Size site, Size field) const { return values.row(site * width + field); }
};

// Added to a sample's variance, as a share of the partial sill. It exceeds the table's error, so
// very smooth models still factorise.
constexpr double jitter = 1e-11;

// out[i][j] = the covariance between row i of a and row j of b, without the nugget.
void covariance_matrix(Input a, Input b, const Covariance& model, Output out, Job& job);

} // namespace spbss
