#include "factors/pham.hpp"

#include <Eigen/Core>
#include <Eigen/LU>
#include <algorithm>

namespace spbss {
namespace {

constexpr Size batch = 64;       // matrices that pass through the cache together
constexpr double damping = 0.02; // added to each curvature, for pairs that are alike
constexpr double max_step = 0.7; // its Frobenius norm, so that I + E cannot be singular

using Dense = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;

Dense copied(Input m) {
    return Eigen::Map<const Dense, 0, Eigen::OuterStride<>>(m.data, m.rows, m.columns,
                                                            Eigen::OuterStride<>(m.stride));
}

// Calls visit(place, a, b) for each entry of an upper triangle, in the order of `matrices`.
template <class Visit> void for_triangle(Size m, Visit visit) {
    for (Size a = 0, place = 0; a < m; ++a)
        for (Size b = a; b < m; ++b)
            visit(place++, a, b);
}

// The first and second derivatives of the criterion by each entry of E. The diagonals are not used.
struct Derivatives {
    Dense gradient, curvature;
};

// With the variances v_kj = b_j' M_k b_j, the gradient is sum_k w_k b_i' M_k b_j / v_ki, and the
// curvature sum_k w_k v_kj / v_ki. Both come from the matrices S_i = sum_k w_k M_k / v_ki, which
// take one pass.
Derivatives of_likelihood(Input matrices, const double* weights, const Dense& B, Job& job) {
    const Size m = B.rows(), entries = matrices.columns;
    Matrix outer(entries, m); // matrices times this gives the variances
    for_triangle(m, [&](Size place, Size a, Size b) {
        for (Size j = 0; j < m; ++j)
            outer.row(place)[j] = (a == b ? 1 : 2) * B(j, a) * B(j, b);
    });
    const Size tasks =
        partial_sum_count(ceil_div(matrices.rows, 8 * batch), entries * m, matrices.rows * entries);
    Matrix parts(tasks * entries, m), sums(entries, m);
    job.for_each(tasks, [&](Size task, int) {
        Matrix factors(batch, m);
        const Size end = matrices.rows * (task + 1) / tasks;
        for (Size begin = matrices.rows * task / tasks; begin < end; begin += batch) {
            const Input some = matrices.block(begin, 0, std::min(batch, end - begin), entries);
            const Output u = factors.block(0, 0, some.rows, m);
            factors.set_zero();
            add_thin_product(some, outer, u);
            for (Size k = 0; k < some.rows; ++k)
                for (Size j = 0; j < m; ++j)
                    u.row(k)[j] = weights[begin + k] / u.row(k)[j];
            add_thin_transposed_product(some, u, parts.block(task * entries, 0, entries, m));
        }
    });
    add_up(parts, sums);

    Dense products = Dense::Zero(m, m); // column i is S_i b_i
    const Dense columns = B.transpose();
    for_triangle(m, [&](Size place, Size a, Size b) {
        const Eigen::Map<const Eigen::RowVectorXd> entry(sums.row(place), m);
        products.row(a) += entry.cwiseProduct(columns.row(b));
        if (a != b)
            products.row(b) += entry.cwiseProduct(columns.row(a));
    });
    Matrix curvature(m, m);
    set_transposed_product(sums, outer, curvature);
    return {products.transpose().lazyProduct(columns), copied(curvature).array() + damping};
}

// Adds the prior's derivatives, as those of a weighted sum of squares that touches it at B. That is
// iteratively reweighted least squares, and `shifts` goes along from step to step.
void add_prior(const SparsePrior& prior, const Dense& B, Eigen::RowVectorXd& shifts,
               Derivatives& total) {
    const Size p = prior.loadings.rows;
    const Eigen::Map<const Eigen::VectorXd> level(prior.level, p);
    Dense A = copied(prior.loadings) * Dense(B.inverse());
    const Dense pull = prior.strength / static_cast<double>(p) /
                       (prior.small * prior.small + (A - level * shifts).array().square());
    if (!level.isZero(0)) {
        shifts = level.transpose().lazyProduct(pull.cwiseProduct(A)).array() /
                 level.cwiseAbs2().transpose().lazyProduct(pull).array();
        A -= level * shifts;
    }
    // Keeping b_i at length 1 rescales column i of A, which gives the terms in `own`.
    const Dense squares = A.cwiseAbs2(), pulled = pull.cwiseProduct(A);
    const Eigen::VectorXd own = pull.cwiseProduct(squares).colwise().sum();
    total.gradient += own.asDiagonal() * Dense(B * B.transpose()) - A.transpose() * pulled;
    total.curvature += Dense(squares.transpose() * pull).colwise() + own;
}

Dense newton_step(const Derivatives& derivatives) {
    const auto G = derivatives.gradient.array(), H = derivatives.curvature.array();
    Dense step = (G.transpose() - G * H.transpose()) / (H * H.transpose() - 1);
    step.diagonal().setZero();
    return step;
}

} // namespace

Sweeps pham_diagonalize(Input matrices, const double* weights, const SparsePrior& prior,
                        double tolerance, Size max_steps, Output unmixing, Job& job) {
    Dense B = copied(unmixing);
    Eigen::RowVectorXd shifts = Eigen::RowVectorXd::Zero(B.rows());
    Sweeps steps{0, false};
    while (steps.count < max_steps && !steps.converged) {
        job.checkpoint();
        Derivatives derivatives = of_likelihood(matrices, weights, B, job);
        add_prior(prior, B, shifts, derivatives);
        const Dense step = newton_step(derivatives);
        B += Dense(step * B) / std::max(1.0, step.norm() / max_step);
        B.rowwise().normalize();
        steps = {steps.count + 1, step.norm() < tolerance};
        job.set_progress(static_cast<double>(steps.count) / static_cast<double>(max_steps));
    }
    for (Size i = 0; i < B.rows(); ++i)
        std::copy_n(B.row(i).data(), B.cols(), unmixing.row(i));
    return steps;
}

} // namespace spbss
