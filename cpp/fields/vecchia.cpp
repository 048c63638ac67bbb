#include "fields/vecchia.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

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
            double deviations[lanes];
            sqrt(systems.solve(model, sum_to_one)).store(deviations);
            for (Size lane = 0; lane < std::min(lanes, begin + last - k); ++lane) {
                for (Size i = 0; i < m; ++i)
                    weights[i] = systems.weight(lane, i);
                use(k + lane, counts[lane], weights.data(), deviations[lane]);
            }
        }
    });
}

// Tabulates the models. With few targets that would take longer than using them, so the tables are
// then cut to the distances that occur.
ModelSet tabulated(const ConditioningSets& sites, const std::vector<Covariance>& models, Job& job) {
    constexpr double least = std::numeric_limits<double>::min(), most = 1e300;
    constexpr Size targets_for_each_model = 128;
    const Size n = sites.neighbors.rows;
    if (n > targets_for_each_model * static_cast<Size>(models.size()))
        return {models, {least, most}, job};
    const Size tasks = n / (4 * task_size) + 1;
    std::vector<double> low(tasks * lanes), high(tasks * lanes);
    job.for_each(tasks, [&](Size task, int) {
        LocalSystems systems(sites.neighbors.columns, sites.points.columns);
        const Vec zero = Vec::all(0), beyond = Vec::all(most);
        Vec lows = beyond, highs = Vec::all(least);
        for (Size k = n * task / tasks, end = n * (task + 1) / tasks; k < end; k += lanes) {
            set_up_systems(sites, k, end, systems);
            const Input squared = systems.squared_distances();
            for (Size i = 0; i < squared.columns; i += lanes) {
                const Vec x = Vec::load(squared.data + i); // 0 for twins, huge past a short list
                lows = min(x + where_at_most(x, zero, beyond), lows);
                highs = max(where_at_most(x, beyond, x), highs);
            }
        }
        lows.store(&low[task * lanes]);
        highs.store(&high[task * lanes]);
    });
    return {
        models,
        {*std::min_element(low.begin(), low.end()), *std::max_element(high.begin(), high.end())},
        job};
}

// For the targets begin..end, calls use(k, bundle, factors). The factors are a vector for each
// neighbour and for the target, as in innovation_weights(), with the bundle's models in the lanes.
// A bundle serves a `run` of targets before the next one does, so that its table stays in the
// cache.
constexpr Size run = 4 * lanes;
template <class Use>
void for_innovation_factors(const ConditioningSets& sites, const ModelSet& models,
                            const double* sum_to_one, Size begin, Size end, Job& job, Use use) {
    const Size m = sites.neighbors.columns;
    LocalSystems systems(m, sites.points.columns);
    const Size entries = systems.squared_distances().columns;
    const Buffer<Id> pieces(entries * run / lanes);
    const Buffer<double> offsets(entries * run / lanes);
    Matrix factors(m + 1, lanes);
    for (Size first = begin; first < end; first += run) {
        job.checkpoint();
        const Size count = std::min(run, end - first);
        std::array<Size, lanes> lengths[run / lanes];
        for (Size group = 0; group * lanes < count; ++group) {
            lengths[group] = set_up_systems(sites, first + group * lanes, end, systems);
            models.locate(systems.squared_distances().data, entries, &pieces[group * entries],
                          &offsets[group * entries]);
        }
        for (Size b = 0; b < models.n_bundles(); ++b)
            for (Size t = 0; t < count; ++t) {
                const Size at = t / lanes * entries + t % lanes,
                           length = lengths[t / lanes][t % lanes];
                const Vec variances = systems.solve(&pieces[at], &offsets[at], models, b,
                                                    sum_to_one ? sum_to_one + b * lanes : nullptr);
                const Vec inverse_deviation = Vec::all(1) / sqrt(variances);
                const Vec negated = Vec::all(0) - inverse_deviation;
                for (Size i = 0; i < length; ++i)
                    (negated * systems.weights(i)).store(factors.data + i * lanes);
                for (Size i = length; i < m; ++i)
                    Vec::all(0).store(factors.data + i * lanes);
                inverse_deviation.store(factors.row(m));
                use(first + t, b, factors.data);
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

// Copies a short row, and ends it with a 1. The last vector may overlap the one before it.
void copy_with_one(const double* from, Size count, double* to) {
    if (count < lanes)
        std::copy_n(from, count, to);
    for (Size j = 0; count >= lanes && j < count; j += lanes) {
        const Size first = std::min(j, count - lanes);
        Vec::load(from + first).store(to + first);
    }
    to[count] = 1;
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
    const ModelSet set = tabulated(sites, models, job);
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
    const Size m = sites.neighbors.columns, width = columns.columns;
    if (models.size() == 1)
        return for_kriging_weights(
            sites, models[0], false, 0, sites.neighbors.rows, job,
            [&](Size k, Size count, const double* weights, double deviation) {
                for (Size c = 0; c <= width; ++c) {
                    const auto value = [&](Size site) {
                        return c < width ? values.row(site)[columns.data[c]] : 1;
                    };
                    double error = value(sites.targets[k]);
                    for (Size i = 0; i < count; ++i)
                        error -= weights[i] * value(sites.neighbors.row(k)[i]);
                    errors.row(c)[k] = error / deviation;
                }
                deviations.data[k] = deviation;
            });
    const ModelSet set = tabulated(sites, models, job);
    const auto apply = [&](Size k, Size bundle, const double* factors) {
        const Size first = bundle * lanes, used = n_used(set, bundle);
        const Id* const list = sites.neighbors.row(k);
        // Returns the innovations of one column under all four models, with the target first.
        const auto filtered = [&](auto value) {
            Vec total = Vec::load(factors + m * lanes) * Vec::all(value(sites.targets[k]));
            for (Size i = 0; i < m; ++i)
                total = mul_add(Vec::load(factors + i * lanes), Vec::all(value(list[i])), total);
            return total;
        };
        double each[lanes];
        for (Size c = 0; c < width; ++c)
            for (Size lane = 0; lane < used; ++lane) {
                const std::int64_t column = columns.row(first + lane)[c];
                if (lane == 0 || column != columns.row(first + lane - 1)[c])
                    filtered([&](Size site) { return values.row(site)[column]; }).store(each);
                errors.row((first + lane) * (width + 1) + c)[k] = each[lane];
            }
        filtered([](Size) { return 1.0; }).store(each);
        for (Size lane = 0; lane < used; ++lane)
            errors.row((first + lane) * (width + 1) + width)[k] = each[lane];
        (Vec::all(1) / Vec::load(factors + m * lanes)).store(each);
        for (Size lane = 0; lane < used; ++lane)
            deviations.row(first + lane)[k] = each[lane];
    };
    job.for_ranges(sites.neighbors.rows, task_size, [&](Size begin, Size end, int) {
        for_innovation_factors(sites, set, nullptr, begin, end, job, apply);
    });
}

void quadratic_forms(const ConditioningSets& sites, const std::vector<Covariance>& models,
                     Input values, Output forms, Job& job) {
    const ModelSet set = tabulated(sites, models, job);
    const Size n = sites.neighbors.rows, m = sites.neighbors.columns, width = forms.columns;
    const Size tasks = partial_sum_count(ceil_div(n, task_size), forms.rows * width, n * width);
    Matrix parts(tasks * forms.rows, width);
    job.for_each(tasks, [&](Size task, int) {
        Matrix rows(run * (m + 1), width), errors(lanes * run, width);
        const Size first = n * task / tasks, end = n * (task + 1) / tasks;
        for_innovation_factors(
            sites, set, nullptr, first, end, job, [&](Size k, Size b, const double* factors) {
                const Size slot = (k - first) % run;
                const Output site_values = rows.block(slot * (m + 1), 0, m + 1, width);
                for (Size i = 0; b == 0 && i <= m; ++i)
                    copy_with_one(values.row(site_of(sites, k, i)), width - 1, site_values.row(i));
                const Output out{errors.row(slot), lanes, width, run * errors.stride};
                set_transposed_product({factors, m + 1, lanes, lanes}, site_values, out);
                if (slot + 1 < run && k + 1 < end)
                    return;
                for (Size model = b * lanes; model < b * lanes + n_used(set, b); ++model) {
                    const Input block = errors.block(model % lanes * run, 0, slot + 1, width);
                    add_transposed_product(
                        block, block,
                        parts.block(task * forms.rows + model * width, 0, width, width));
                }
            });
    });
    add_up(parts, forms);
}

// Threads find the weights of a batch of sites, and one thread then applies them in order.
void color_noise(const ConditioningSets& sites, const Covariance& model, Input noise, Output fields,
                 Job& job) {
    constexpr Size batch = 1 << 14;
    const Size m = sites.neighbors.columns, n = noise.columns;
    const Buffer<double> memory(n * padded(noise.rows));
    const Output values{memory.data(), n, noise.rows, padded(noise.rows)}; // a row for each site
    job.for_ranges(n, batch, [&](Size begin, Size end, int) {
        for (Size k = begin; k < end; ++k)
            for (Size j = 0; j < values.stride; ++j)
                values.row(k)[j] = j < noise.rows ? noise.row(j)[k] : 0;
    });
    const Buffer<double> weights(std::min(batch, n) * (m + 1)); // the last is the deviation
    for (Size begin = 0; begin < n; begin += batch) {
        const Size end = std::min(n, begin + batch);
        for_kriging_weights(
            sites, model, false, begin, end, job,
            [&](Size k, Size count, const double* kriging_weights, double deviation) {
                SPBSS_ASSERT(Size{sites.targets[k]} == k);
                double* const own = &weights[(k - begin) * (m + 1)];
                std::fill(std::copy_n(kriging_weights, count, own), own + m, 0.0);
                own[m] = deviation;
            });
        for_panels<4>(values.stride, [&](auto vectors, Size column) {
            constexpr int Vectors = constant<decltype(vectors)>;
            for (Size k = begin; k < end; ++k) {
                const double* const own = &weights[(k - begin) * (m + 1)];
                const Id* const list = sites.neighbors.row(k);
                Vec total[Vectors];
                for (int v = 0; v < Vectors; ++v)
                    total[v] = Vec::all(own[m]) * Vec::load(values.row(k) + column + v * lanes);
                for (Size i = 0; i < m; ++i)
                    for (int v = 0; v < Vectors; ++v)
                        total[v] =
                            mul_add(Vec::all(own[i]),
                                    Vec::load(values.row(list[i]) + column + v * lanes), total[v]);
                for (int v = 0; v < Vectors; ++v)
                    total[v].store(values.row(k) + column + v * lanes);
            }
        });
    }
    job.for_ranges(n, batch, [&](Size begin, Size end, int) {
        for (Size k = begin; k < end; ++k)
            for (Size j = 0; j < fields.rows; ++j)
                fields.row(j)[k] = values.row(k)[j];
    });
}

} // namespace spbss
