#include "factors/varimax.hpp"

#include <algorithm>
#include <cmath>
#include <complex>

namespace spbss {
namespace {

// The rotation is only the start of another search, so it need not be precise.
constexpr double tolerance = 1e-2; // radians
constexpr int max_sweeps = 30;

// Returns the best angle for two factors. With z = x + i y, a rotation by t multiplies the variance
// of z^2 by exp(-4 i t), and the criterion rises with the real part of that variance.
double best_angle(const double* x, const double* y, Size p) {
    std::complex<double> sum, squares;
    for (Size l = 0; l < p; ++l) {
        const double u = x[l] * x[l] - y[l] * y[l], v = 2 * x[l] * y[l];
        sum += std::complex<double>(u, v);
        squares += std::complex<double>(u * u - v * v, 2 * u * v);
    }
    return std::arg(squares - sum * sum / static_cast<double>(p)) / 4;
}

void rotate_rows(Output matrix, Size i, Size j, double cosine, double sine) {
    double *const x = matrix.row(i), *const y = matrix.row(j);
    for (Size l = 0; l < matrix.columns; ++l) {
        const double rotated = cosine * x[l] + sine * y[l];
        y[l] = cosine * y[l] - sine * x[l];
        x[l] = rotated;
    }
}

} // namespace

void varimax(Input loadings, Output rotation, Job& job) {
    const Size p = loadings.rows, m = loadings.columns;
    Matrix factors(m, p);
    for (Size l = 0; l < p; ++l) {
        double squares = 0;
        for (Size j = 0; j < m; ++j)
            squares += loadings.row(l)[j] * loadings.row(l)[j];
        for (Size j = 0; j < m && squares > 0; ++j)
            factors.row(j)[l] = loadings.row(l)[j] / std::sqrt(squares);
    }
    for (Size i = 0; i < m; ++i)
        for (Size j = 0; j < m; ++j)
            rotation.row(i)[j] = i == j;

    for (int sweep = 0; sweep < max_sweeps; ++sweep) {
        double largest = 0;
        for (Size i = 0; i < m; ++i) {
            job.checkpoint();
            for (Size j = i + 1; j < m; ++j) {
                const double angle = best_angle(factors.row(i), factors.row(j), p);
                const double cosine = std::cos(angle), sine = std::sin(angle);
                rotate_rows(factors, i, j, cosine, sine);
                rotate_rows(rotation, i, j, cosine, sine);
                largest = std::max(largest, std::abs(angle));
            }
        }
        if (largest < tolerance)
            return;
    }
}

} // namespace spbss
