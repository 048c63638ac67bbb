#include "refinement/scores.hpp"

#include <limits>

#include "base/simd.hpp"

namespace spbss {
namespace {

constexpr int em_steps = 4; // they suffice, and cannot collapse where most of a sample is 0

// LogSum adds up logarithms as that of a product, and so takes one only when the product grows far.
class LogSum {
  public:
    void add(Vec x) {
        product_ = product_ * x;
        if (at_most(Vec::all(1e100), product_) | at_most(product_, Vec::all(1e-100))) {
            total_ = total();
            product_ = Vec::all(1);
        }
    }
    double total() const {
        double x[lanes];
        product_.store(x);
        return total_ + std::log(x[0]) + std::log(x[1]) + std::log(x[2]) + std::log(x[3]);
    }

  private:
    Vec product_ = Vec::all(1);
    double total_ = 0;
};

// Returns the sum of the costs of values whose squares are `factor` times these. Padding must be 0.
double total_cost(const Distribution& distribution, const double* squares, Size n, double factor) {
    if (distribution.power == 0) {
        LogSum logs;
        for (Size i = 0; i < n; i += lanes)
            logs.add(
                mul_add(Vec::load(squares + i), Vec::all(factor / distribution.dof), Vec::all(1)));
        return (distribution.dof + 1) / 2 * logs.total();
    }
    Vec total = Vec::all(0);
    for (Size i = 0; i < n; i += lanes) {
        const Vec square = Vec::load(squares + i) * Vec::all(factor);
        total = total + (distribution.power == 2 ? square : square * square);
    }
    return sum(total) / distribution.power;
}

// Returns the square of the likeliest scale of a sample, given the mean of its sizes.
double likeliest_variance(const Distribution& distribution, const double* squares, Size n,
                          double mean_size) {
    const double count = static_cast<double>(n);
    if (distribution.power != 0) {
        const double mean = distribution.power * total_cost(distribution, squares, n, 1) / count;
        return distribution.power == 2 ? mean : std::sqrt(mean);
    }
    double variance = mean_size * mean_size;
    for (int step = 0; step < em_steps; ++step) {
        const double offset = distribution.dof * variance;
        Vec weights = Vec::all(0), weighted = weights;
        for (Size i = 0; i < n; i += lanes) {
            const Vec square = Vec::load(squares + i);
            const Vec weight = Vec::all(1) / (Vec::all(offset) + square);
            weights = weights + weight;
            weighted = mul_add(weight, square, weighted);
        }
        variance = sum(weighted) / (sum(weights) - static_cast<double>(padded(n) - n) / offset);
    }
    return variance;
}

// Innovations holds those of one source, and their scales under one distribution at a time.
class Innovations {
  public:
    // The source's values lie `step` apart.
    Innovations(const Patch& patch, Input filter, const double* source, Size step)
        : patch_(patch), n_(filter.rows), rows_(6, n_), e_(rows_.row(0)), local_(rows_.row(1)),
          relative_(rows_.row(2)), squares_(rows_.row(3)), scores_(rows_.row(4)),
          derivatives_(rows_.row(5)) {
        for (Size i = 0; i < n_; ++i) {
            const Id* const columns = patch.columns.row(i);
            const double* const weights = filter.row(i);
            double total = 0;
            for (Size k = 0; k < filter.columns; ++k)
                total += weights[k] * source[columns[k] * step];
            e_[i] = total;
            overall_ += std::abs(total);
        }
        overall_ /= static_cast<double>(n_);
    }

    // Finds the scales, and returns the sum of cost(e / c).
    double fit(const Distribution& distribution) {
        if (distribution.local_share != share_)
            set_share(distribution.local_share);
        variance_ = likeliest_variance(distribution, squares_, n_, mean_size_);
        return total_cost(distribution, squares_, n_, 1 / variance_);
    }

    double sum_of_log_scales() const {
        return log_relative_ + static_cast<double>(n_) * std::log(overall_ * std::sqrt(variance_));
    }

    double cost_at(const Distribution& distribution, const double* scales) const {
        Matrix squares(1, n_);
        for (Size i = 0; i < n_; ++i)
            squares.data[i] = e_[i] * e_[i] / (scales[i] * scales[i]);
        return total_cost(distribution, squares.data, n_, 1);
    }

    // After fit(), finds psi / c, and psi' / c^2 or else 1 / c^2.
    void find_scores(const Distribution& distribution, bool observed) {
        const Vec one = Vec::all(1), dof = Vec::all(distribution.dof);
        const Vec factor = Vec::all(overall_ * std::sqrt(variance_));
        for (Size i = 0; i < n_; i += lanes) {
            const Vec inverse = one / (factor * Vec::load(relative_ + i));
            const Vec x = Vec::load(e_ + i) * inverse, square = x * x;
            Vec ratio = one, derivative = one; // psi / x, and psi'
            if (distribution.power == 0) {
                const Vec weight = one / (dof + square);
                ratio = (dof + one) * weight;
                derivative = ratio * (dof - square) * weight;
            } else if (distribution.power == 4) {
                ratio = square;
                derivative = Vec::all(3) * square;
            }
            (ratio * x * inverse).store(scores_ + i);
            ((observed ? derivative : one) * inverse * inverse).store(derivatives_ + i);
        }
    }

    void write_scales(double* scales) const {
        const double factor = overall_ * std::sqrt(variance_);
        for (Size i = 0; i < n_; ++i)
            scales[i] = factor * relative_[i];
    }

    double value(Size i) const { return e_[i]; }
    double size(Size i) const { return overall_ * relative_[i]; } // the scale without its factor
    double score(Size i) const { return scores_[i]; }
    double derivative(Size i) const { return derivatives_[i]; }

  private:
    // The relative scales are about 1, and exactly 1 in the padding, whose logarithm is then 0.
    void set_share(double share) {
        if (share > 0 && !has_local_) {
            const double factor = 1 / (overall_ * static_cast<double>(patch_.others.columns));
            for (Size i = 0; i < n_; ++i) {
                double total = 0;
                for (Size k = 0; k < patch_.others.columns; ++k)
                    total += std::abs(e_[patch_.others.row(i)[k]]);
                local_[i] = total * factor;
            }
            std::fill(local_ + n_, local_ + padded(n_), 1.0);
            has_local_ = true;
        }
        LogSum logs;
        Vec sizes = Vec::all(0);
        for (Size i = 0; i < n_; i += lanes) {
            const Vec relative =
                mul_add(Vec::all(share), Vec::load(local_ + i), Vec::all(1 - share));
            const Vec x = Vec::load(e_ + i) / (relative * Vec::all(overall_));
            relative.store(relative_ + i);
            (x * x).store(squares_ + i);
            sizes = sizes + abs(x);
            logs.add(relative);
        }
        share_ = share;
        mean_size_ = sum(sizes) / static_cast<double>(n_);
        log_relative_ = logs.total();
    }

    const Patch& patch_;
    const Size n_;
    Matrix rows_;
    double *const e_, *const local_, *const relative_, *const squares_, *const scores_,
                                                                            *const derivatives_;
    bool has_local_ = false;
    double overall_ = 0, share_ = -1, mean_size_ = 0, log_relative_ = 0, variance_ = 0;
};

// Sets `out` to row i of a filter times a panel of the columns of `values`.
template <int Vectors>
inline void filter_row(const Patch& patch, Input filter, Size i, Input values, Size column,
                       Vec* out) {
    for (int v = 0; v < Vectors; ++v)
        out[v] = Vec::all(0);
    for (Size k = 0; k < filter.columns; ++k) {
        const double* const row = values.row(patch.columns.row(i)[k]) + column;
        for (int v = 0; v < Vectors; ++v)
            out[v] = mul_add(Vec::all(filter.row(i)[k]), Vec::load(row + v * lanes), out[v]);
    }
}

// Adds factor * from to `to`, over `count` padded entries.
inline void add_multiple(double factor, const double* from, Size count, double* to) {
    for (Size j = 0; j < count; j += lanes)
        mul_add(Vec::all(factor), Vec::load(from + j), Vec::load(to + j)).store(to + j);
}

} // namespace

void distribution_costs(const Patch& patch, const std::vector<Input>& filters, Input sources,
                        const std::vector<Distribution>& distributions, View<const bool> wanted,
                        Output costs, Job& job) {
    job.for_each(sources.rows, [&](Size k, int) {
        Innovations innovations(patch, filters[k], sources.row(k), 1);
        for (Size j = 0; j < costs.columns; ++j) {
            costs.row(k)[j] = std::numeric_limits<double>::infinity();
            if (wanted.row(k)[j]) {
                const double cost = innovations.fit(distributions[j]);
                costs.row(k)[j] = cost + innovations.sum_of_log_scales();
            }
        }
    });
}

void likelihood_equations(const Patch& patch, const Sources& sources, const std::int64_t* starts,
                          bool observed, const Input* given_scales, const EquationSums& out,
                          Job& job) {
    const Matrix values(sources.values);
    const Size r = values.columns, n_blocks = out.block_sums.rows / r;
    job.for_each(r, [&](Size s, int) {
        const Input filter = sources.filters[s];
        const Distribution& distribution = sources.distributions[s];
        Innovations innovations(patch, filter, values.data + s, values.stride);
        out.costs.row(s)[0] = innovations.fit(distribution);
        out.costs.row(s)[1] =
            given_scales ? innovations.cost_at(distribution, given_scales->row(s)) : 0;
        innovations.write_scales(out.scales.row(s));
        innovations.find_scores(distribution, observed);
        Matrix sums(n_blocks + 1, r); // the last row is the curvature
        for_panels<3>(values.stride, [&](auto vectors, Size column) {
            constexpr int Vectors = constant<decltype(vectors)>;
            Vec curvature[Vectors], total[Vectors], filtered[Vectors];
            std::fill_n(curvature, Vectors, Vec::all(0));
            for (Size b = 0; b < n_blocks; ++b) {
                std::fill_n(total, Vectors, Vec::all(0));
                for (Size i = starts[b]; i < starts[b + 1]; ++i) {
                    filter_row<Vectors>(patch, filter, i, values, column, filtered);
                    for (int v = 0; v < Vectors; ++v) {
                        total[v] = mul_add(Vec::all(innovations.score(i)), filtered[v], total[v]);
                        curvature[v] = mul_add(Vec::all(innovations.derivative(i)),
                                               filtered[v] * filtered[v], curvature[v]);
                    }
                }
                for (int v = 0; v < Vectors; ++v)
                    total[v].store(sums.row(b) + column + v * lanes);
            }
            for (int v = 0; v < Vectors; ++v)
                curvature[v].store(sums.row(n_blocks) + column + v * lanes);
        });
        for (Size b = 0; b < n_blocks; ++b)
            std::copy_n(sums.row(b), r, out.block_sums.row(b * r + s));
        std::copy_n(sums.row(n_blocks), r, out.curvature.row(s));
    });
}

// A change d of the innovations changes the score by (psi' / c^2) d. It also makes the local scale
// grow by share * mean(sign(e) d) / size, which takes (psi' / c^2 e + psi / c) times that off.
void score_responses(const Patch& patch, const Sources& sources, Input probes, Output gradients,
                     Output responses, Job& job) {
    const Matrix padded_probes(probes);
    const Size n = patch.columns.rows, count = probes.columns;
    job.for_each(sources.values.columns, [&](Size s, int) {
        const Input filter = sources.filters[s];
        const Distribution& distribution = sources.distributions[s];
        Innovations innovations(patch, filter, sources.values.data + s, sources.values.stride);
        innovations.fit(distribution);
        innovations.find_scores(distribution, true);
        // One more column carries the scores themselves through the transposed filter.
        Matrix changes(n, count), row(1, count + 1), sums(probes.rows, count + 1);
        for_panels<4>(changes.stride, [&](auto vectors, Size column) {
            Vec filtered[constant<decltype(vectors)>];
            for (Size i = 0; i < n; ++i) {
                filter_row<constant<decltype(vectors)>>(patch, filter, i, padded_probes, column,
                                                        filtered);
                for (int v = 0; v < constant<decltype(vectors)>; ++v)
                    filtered[v].store(changes.row(i) + column + v * lanes);
            }
        });
        const double share = distribution.local_share / static_cast<double>(patch.others.columns);
        for (Size i = 0; i < n; ++i) {
            const double derivative = innovations.derivative(i);
            row.set_zero();
            add_multiple(derivative, changes.row(i), count, row.data);
            const double loss = share * (derivative * innovations.value(i) + innovations.score(i)) /
                                innovations.size(i);
            for (Size k = 0; share > 0 && k < patch.others.columns; ++k) {
                const Size other = patch.others.row(i)[k];
                const double e = innovations.value(other);
                add_multiple(((e < 0) - (e > 0)) * loss, changes.row(other), count, row.data);
            }
            row.data[count] = innovations.score(i);
            for (Size k = 0; k < filter.columns; ++k)
                add_multiple(filter.row(i)[k], row.data, count + 1,
                             sums.row(patch.columns.row(i)[k]));
        }
        for (Size i = 0; i < probes.rows; ++i) {
            std::copy_n(sums.row(i), count, responses.row(s * probes.rows + i));
            gradients.row(s)[i] = sums.row(i)[count];
        }
    });
}

} // namespace spbss
