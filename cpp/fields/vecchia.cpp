#include "fields/vecchia.hpp"

#include <algorithm>
#include <cmath>

#include "fields/local_systems.hpp"

namespace spbss {
namespace {

constexpr Size task_size = 64;

// Sets up the systems of the targets k, k + 1, ..., before `end`, and returns their lists' lengths.
std::array<Size, lanes> set_up_systems(const ConditioningSets& sites, Size k, Size end,
                                       LocalSystems& systems) {
    std::array<Size, lanes> counts;
    for (Size lane = 0; lane < lanes; ++lane) {
        const Size row = std::min(k + lane, end - 1);
        const Id *list = sites.neighbors.row(row), target = sites.targets[row];
        counts[lane] = std::find(list, list + sites.neighbors.columns, target) - list;
        systems.set_sites(lane, sites.points, list, counts[lane], sites.points.row(target),
                          nullptr);
    }
    systems.compute_distances();
    return counts;
}

// Calls use(k, number of neighbours, weights, standard deviation) for the targets begin..end.
template <class Use>
void for_kriging_weights(const ConditioningSets& sites, const Covariance& model, bool sum_to_one,
                         Size begin, Size end, Job& job, Use use) {
    job.for_ranges(end - begin, task_size, [&](Size first, Size last, int) {
        const Size m = sites.neighbors.columns;
        LocalSystems systems(m, sites.points.columns);
        std::vector<double> weights(m);
        for (Size k = begin + first; k < begin + last; k += lanes) {
            const auto counts = set_up_systems(sites, k, begin + last, systems);
            const auto variances = systems.solve(model, sum_to_one);
            for (Size lane = 0; lane < std::min(lanes, begin + last - k); ++lane) {
                for (Size i = 0; i < m; ++i)
                    weights[i] = systems.weight(lane, i);
                use(k + lane, counts[lane], weights.data(), std::sqrt(variances[lane]));
            }
        }
    });
}

// For the targets begin..end, calls use(k, bundle, factors). The factors are a vector for each
// neighbour and for the target, as in innovation_weights(), with the bundle's models in the lanes.
template <class Use>
void for_innovation_factors(const ConditioningSets& sites, const ModelSet& models,
                            const double* sum_to_one, Size begin, Size end, Job& job, Use use) {
    const Size m = sites.neighbors.columns;
    LocalSystems systems(m, sites.points.columns);
    Matrix factors(m + 1, lanes);
    for (Size k = begin; k < end; k += lanes) {
        job.checkpoint();
        const auto counts = set_up_systems(sites, k, end, systems);
        systems.locate(models);
        for (Size b = 0; b < models.n_bundles(); ++b)
            for (Size t = 0; t < std::min(lanes, end - k); ++t) {
                const Vec ordinary = sum_to_one ? Vec::load(sum_to_one + b * lanes) : Vec::all(0);
                const auto variances = systems.solve(t, models, b, ordinary);
                const Vec inverse_deviation = Vec::all(1) / sqrt(Vec::load(variances.data()));
                for (Size i = 0; i < m; ++i)
                    (Vec::all(i < counts[t] ? -1 : 0) * inverse_deviation * systems.weights(i))
                        .store(factors.row(i));
                inverse_deviation.store(factors.row(m));
                use(k + t, b, factors.data);
            }
    }
}

// Returns how many lanes of a bundle hold a model.
Size n_used(const ModelSet& models, Size bundle) {
    return std::min(lanes, models.size() - bundle * lanes);
}

// Returns the site that factor i of target k multiplies.
Size site_of(const ConditioningSets& sites, Size k, Size i) {
    return i < sites.neighbors.columns ? sites.neighbors.row(k)[i] : sites.targets[k];
}

} // namespace

void innovation_weights(const ConditioningSets& sites, const std::vector<Covariance>& models,
                        const double* sum_to_one, Output weights, Job& job) {
    const Size n = sites.neighbors.rows, m = sites.neighbors.columns;
    if (models.size() == 1)
        return for_kriging_weights(
            sites, models[0], sum_to_one[0] != 0, 0, n, job,
            [&](Size k, Size count, const double* kriging_weights, double deviation) {
                for (Size i = 0; i < m; ++i)
                    weights.row(k)[i] = i < count ? -kriging_weights[i] / deviation : 0;
                weights.row(k)[m] = 1 / deviation;
            });
    const ModelSet set(models, job);
    const Matrix ordinary(Input{sum_to_one, 1, set.size(), set.size()});
    job.for_ranges(n, task_size, [&](Size begin, Size end, int) {
        for_innovation_factors(sites, set, ordinary.data, begin, end, job,
                               [&](Size k, Size bundle, const double* factors) {
                                   for (Size lane = 0; lane < n_used(set, bundle); ++lane)
                                       for (Size i = 0; i <= m; ++i)
                                           weights.row((bundle * lanes + lane) * n + k)[i] =
                                               factors[i * lanes + lane];
                               });
    });
}

void innovations(const ConditioningSets& sites, const std::vector<Covariance>& models, Input values,
                 View<const std::int64_t> columns, Output errors, Output deviations, Job& job) {
    const ModelSet set(models, job);
    const Size m = sites.neighbors.columns, width = columns.columns;
    const auto apply = [&](Size k, Size bundle, const double* factors) {
        for (Size lane = 0; lane < n_used(set, bundle); ++lane) {
            const Size model = bundle * lanes + lane;
            for (Size c = 0; c <= width; ++c) {
                const double* const column = values.data + (c < width ? columns.row(model)[c] : 0);
                double total = 0;
                for (Size i = 0; i <= m; ++i)
                    total += factors[i * lanes + lane] *
                             (c < width ? column[site_of(sites, k, i) * values.stride] : 1);
                errors.row(model * (width + 1) + c)[k] = total;
            }
            deviations.row(model)[k] = 1 / factors[m * lanes + lane];
        }
    };
    job.for_ranges(sites.neighbors.rows, task_size, [&](Size begin, Size end, int) {
        for_innovation_factors(sites, set, nullptr, begin, end, job, apply);
    });
}

void quadratic_forms(const ConditioningSets& sites, const std::vector<Covariance>& models,
                     Input values, Output forms, Job& job) {
    constexpr Size chunk = 16;
    const ModelSet set(models, job);
    const Size n = sites.neighbors.rows, m = sites.neighbors.columns, width = forms.columns;
    const Size tasks = partial_sum_count(ceil_div(n, task_size), forms.rows * width, n * width);
    Matrix parts(tasks * forms.rows, width);
    job.for_each(tasks, [&](Size task, int) {
        Matrix rows(lanes * (m + 1), width), errors(padded(set.size()) * chunk, width);
        const Size first = n * task / tasks, end = n * (task + 1) / tasks;
        for_innovation_factors(
            sites, set, nullptr, first, end, job, [&](Size k, Size b, const double* factors) {
                const Output site_values =
                    rows.block((k - first) % lanes * (m + 1), 0, m + 1, width);
                for (Size i = 0; b == 0 && i <= m; ++i)
                    *std::copy_n(values.row(site_of(sites, k, i)), width - 1, site_values.row(i)) =
                        1;
                const Size slot = (k - first) % chunk;
                const Output out{errors.row(b * lanes * chunk + slot), lanes, width,
                                 chunk * errors.stride};
                set_transposed_product({factors, m + 1, lanes, lanes}, site_values, out);
                if (slot + 1 < chunk && k + 1 < end)
                    return;
                for (Size model = b * lanes; model < b * lanes + n_used(set, b); ++model) {
                    const Input block = errors.block(model * chunk, 0, slot + 1, width);
                    add_transposed_product(
                        block, block,
                        parts.block(task * forms.rows + model * width, 0, width, width));
                }
            });
    });
    add_up(parts, forms);
}

void color_noise(const ConditioningSets& sites, const Covariance& model, Output values, Job& job) {
    constexpr Size batch = 1 << 14;
    const Size m = sites.neighbors.columns;
    Matrix weights(batch, m);
    for (Size begin = 0; begin < values.rows; begin += batch) {
        const Size end = std::min(values.rows, begin + batch);
        for_kriging_weights(
            sites, model, false, begin, end, job,
            [&](Size k, Size count, const double* kriging_weights, double deviation) {
                SPBSS_ASSERT(Size{sites.targets[k]} == k);
                std::fill_n(weights.row(k - begin), m, 0.0);
                std::copy_n(kriging_weights, count, weights.row(k - begin));
                for (Size j = 0; j < values.columns; ++j)
                    values.row(k)[j] *= deviation;
            });
        for (Size k = begin; k < end; ++k)
            for (Size i = 0; i < m; ++i)
                for (Size j = 0; j < values.columns; ++j)
                    values.row(k)[j] +=
                        weights.row(k - begin)[i] * values.row(sites.neighbors.row(k)[i])[j];
    }
}

} // namespace spbss
