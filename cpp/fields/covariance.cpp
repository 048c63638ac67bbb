#include "fields/covariance.hpp"

#include <Eigen/Cholesky>
#include <algorithm>
#include <limits>
#include <stdexcept>

#include "base/simd.hpp"

namespace spbss {
namespace {

constexpr double smallest = std::numeric_limits<double>::min();
constexpr double log_of_zero = -700; // log(smallest) lies below this

double squared_distance(const double* a, const double* b, Size d) {
    double total = smallest;
    for (Size k = 0; k < d; ++k)
        total += (a[k] - b[k]) * (a[k] - b[k]);
    return total;
}

// The buffer must be padded to whole vectors.
void take_logs(double* x, Size count) {
    std::fill(x + count, x + padded(count), 1.0);
    Eigen::Map<Eigen::ArrayXd> values(x, padded(count));
    values = values.log();
}

} // namespace

void Covariance::evaluate(const double* log_squared, Size count, double* out) const {
    const double scale = 0.5 / log_step, shift = (log_range + log_first) / log_step;
    const double last = static_cast<double>(table.rows) * (1 - 1e-15), sill = partial_sill;
    const double* const coefficients = table.data;
    for (Size i = 0; i < count; ++i) {
        const double at = std::min(std::max(0.0, log_squared[i] * scale - shift), last);
        const auto piece = static_cast<Size>(at);
        const double* c = coefficients + piece * terms;
        const double t = 2 * (at - static_cast<double>(piece)) - 1, s = t * t;
        const double even = c[0] + s * (c[2] + s * (c[4] + s * (c[6] + s * c[8])));
        const double odd = c[1] + s * (c[3] + s * (c[5] + s * (c[7] + s * c[9])));
        out[i] = sill * (log_squared[i] < log_of_zero ? 1 : even + t * odd);
    }
}

void covariance_matrix(Input a, Input b, const Covariance& model, Output out, Job& job) {
    job.for_ranges(a.rows, 32, [&](Size begin, Size end, int) {
        const Buffer<double> logs(padded(b.rows));
        for (Size i = begin; i < end; ++i) {
            for (Size j = 0; j < b.rows; ++j)
                logs[j] = squared_distance(a.row(i), b.row(j), a.columns);
            take_logs(logs.data(), b.rows);
            model.evaluate(logs.data(), b.rows, out.row(i));
        }
    });
}

LocalSystem::LocalSystem(Size capacity)
    : logs_(padded(capacity * (capacity + 1) / 2)), values_(capacity * (capacity + 1) / 2),
      factor_(capacity, capacity), sides_(2, capacity) {}

void LocalSystem::set_sites(Input points, const Id* neighbors, Size count, const double* target) {
    count_ = count;
    neighbors_ = neighbors;
    double* next = logs_.data();
    for (Size i = 0; i < count; ++i)
        for (Size j = i + 1; j < count; ++j)
            *next++ = squared_distance(points.row(neighbors[i]), points.row(neighbors[j]),
                                       points.columns);
    for (Size i = 0; i < count; ++i)
        *next++ = squared_distance(points.row(neighbors[i]), target, points.columns);
    take_logs(logs_.data(), next - logs_.data());
}

double LocalSystem::solve(const Covariance& model, bool sum_to_one, const SiteError* errors) {
    const Size m = count_;
    const double sill = model.partial_sill * (1 + jitter);
    if (m == 0)
        return sill + model.nugget;
    model.evaluate(logs_.data(), m * (m + 1) / 2, values_.data());
    const double* next = values_.data();
    for (Size i = 0; i < m; ++i) {
        const SiteError own = errors ? errors[neighbors_[i]] : SiteError{1, 0};
        factor_.row(i)[i] = sill + std::max(model.nugget * own.share, model.twin_nugget * own.twin);
        std::copy_n(next, m - i - 1, factor_.row(i) + i + 1);
        next += m - i - 1;
    }

    using Square = Eigen::Ref<Eigen::MatrixXd>;
    Eigen::Map<Eigen::MatrixXd, 0, Eigen::OuterStride<>> matrix(
        factor_.data, m, m, Eigen::OuterStride<>(factor_.stride));
    const Eigen::LLT<Square> cholesky(matrix);
    if (cholesky.info() != Eigen::Success)
        throw std::domain_error("the covariance model is singular at these sites; add a nugget");

    Eigen::Map<Eigen::VectorXd> weights(sides_.row(0), m), ones(sides_.row(1), m);
    std::copy_n(next, m, weights.data());
    cholesky.matrixL().solveInPlace(weights);
    double variance = sill + model.nugget - weights.squaredNorm();
    if (sum_to_one) {
        ones.setOnes();
        cholesky.matrixL().solveInPlace(ones);
        const double shortfall = 1 - ones.dot(weights), multiplier = shortfall / ones.squaredNorm();
        variance += shortfall * multiplier;
        weights += multiplier * ones;
    }
    cholesky.matrixU().solveInPlace(weights);
    return std::max(variance, model.partial_sill * jitter);
}

} // namespace spbss
