#include "fields/kriging.hpp"

#include <stdexcept>

#include "fields/local_systems.hpp"

namespace spbss {
namespace {

// This coordinate pads a short list of neighbours: such sites are uncorrelated with all others.
constexpr double far_away = 1e152;

} // namespace

LocalSystems::LocalSystems(Size size, Size dimensions)
    : m_(size), d_(dimensions), sites_(size + 1, dimensions * lanes),
      nugget_factors_(2, size * lanes), squared_(1, size * (size + 1) / 2 * lanes),
      factor_(size + 2 + block, (size | 1) * lanes), weights_(1, size * lanes) {}

void LocalSystems::set_sites(Size lane, Input points, const Id* neighbors, Size count,
                             const double* target, const Input* errors) {
    SPBSS_ASSERT(lane < lanes && count <= m_ && points.columns == d_);
    for (Size i = 0; i < m_; ++i) {
        for (Size a = 0; a < d_; ++a)
            sites_.row(i)[a * lanes + lane] =
                i < count ? points.row(neighbors[i])[a] : far_away * static_cast<double>(i + 1);
        const double* const error = errors && i < count ? errors->row(neighbors[i]) : nullptr;
        nugget_factors_.row(0)[i * lanes + lane] = error ? error[0] : 1;
        nugget_factors_.row(1)[i * lanes + lane] = error ? error[1] : 0;
    }
    for (Size a = 0; a < d_; ++a)
        sites_.row(m_)[a * lanes + lane] = target[a];
}

void LocalSystems::compute_distances() {
    with_constant<3>(d_, [&](auto dim) {
        const Size d = constant<decltype(dim)> ? constant<decltype(dim)> : d_, m = m_;
        const Input sites = sites_;
        double* next = squared_.data;
        for (Size i = 1; i <= m; ++i)
            for (Size j = 0; j < i; ++j, next += lanes) {
                Vec total = Vec::all(0);
                for (Size a = 0; a < d * lanes; a += lanes) {
                    const Vec step = Vec::load(sites.row(i) + a) - Vec::load(sites.row(j) + a);
                    total = mul_add(step, step, total);
                }
                total.store(next);
            }
    });
}

// This is Cholesky's method, a column at a time. The target's row and the row of ones lie below the
// matrix, so they come out multiplied by the inverse factor. The diagonal is stored inverted.
void LocalSystems::factorize() {
    const Output factor = factor_;
    const Size m = m_;
    for (Size j = 0; j < m; ++j) {
        const double* const pivot_row = factor.row(j);
        Vec inverse = Vec::all(0);
        for (Size i = j; i < m + 2; i += block) {
            Vec dot_products[block];
            for (Vec& v : dot_products)
                v = Vec::all(0);
            for (Size k = 0; k < j * lanes; k += lanes)
                for (Size r = 0; r < block; ++r)
                    dot_products[r] = mul_add(Vec::load(factor.row(i + r) + k),
                                              Vec::load(pivot_row + k), dot_products[r]);
            if (i == j) {
                const Vec pivot = Vec::load(pivot_row + j * lanes) - dot_products[0];
                if (at_most(pivot, Vec::all(0)))
                    throw std::domain_error(singular_model);
                inverse = Vec::all(1) / sqrt(pivot);
            }
            for (Size r = 0; r < block; ++r) {
                double* const entry = factor.row(i + r) + j * lanes;
                ((Vec::load(entry) - dot_products[r]) * inverse).store(entry);
            }
        }
        inverse.store(factor.row(j) + j * lanes);
    }
}

std::array<double, lanes> LocalSystems::solve(const Covariance& model, bool sum_to_one) {
    const Size m = m_;
    const Vec sill = Vec::all(model.partial_sill * (1 + jitter)), nugget = Vec::all(model.nugget);
    for (Size i = 1; i <= m; ++i)
        model.evaluate(squared_.data + i * (i - 1) / 2 * lanes, i * lanes, factor_.row(i));
    for (Size i = 0; i < m; ++i) {
        const Vec error =
            max(nugget * Vec::load(nugget_factors_.row(0) + i * lanes),
                Vec::all(model.twin_nugget) * Vec::load(nugget_factors_.row(1) + i * lanes));
        (sill + error).store(factor_.row(i) + i * lanes);
    }
    return solve_weights(sill, nugget, Vec::all(sum_to_one));
}

void LocalSystems::locate(const ModelSet& models) {
    pieces_.resize(squared_.columns);
    offsets_.resize(squared_.columns);
    models.locate(squared_.data, squared_.columns, pieces_.data(), offsets_.data());
}

std::array<double, lanes> LocalSystems::solve(Size target, const ModelSet& models, Size bundle,
                                              Vec sum_to_one) {
    SPBSS_ASSERT(static_cast<Size>(pieces_.size()) == squared_.columns); // locate() has run
    const Vec sill = models.partial_sills(bundle) * Vec::all(1 + jitter),
              nugget = models.nuggets(bundle);
    const Id* piece = pieces_.data() + target;
    const double* offset = offsets_.data() + target;
    const ModelSet::Bundle table = models.bundle(bundle);
    const Output factor = factor_;
    for (Size i = 0, m = m_; i <= m; ++i) {
        for (Size j = 0; j < i; ++j, piece += lanes, offset += lanes)
            table.evaluate(*piece, *offset).store(factor.row(i) + j * lanes);
        if (i < m)
            (sill + nugget).store(factor.row(i) + i * lanes);
    }
    return solve_weights(sill, nugget, sum_to_one);
}

// Applies the formulas in local_systems.hpp. After factorize(), `target` is a and `ones` is b.
std::array<double, lanes> LocalSystems::solve_weights(Vec sill, Vec nugget, Vec sum_to_one) {
    const Size m = m_, width = m * lanes;
    double *const target = factor_.row(m), *const ones = factor_.row(m + 1),
                  *const w = weights_.data;
    std::fill_n(ones, width, 1.0);
    factorize();

    const auto dot = [&](const double* a, const double* b) {
        Vec total = Vec::all(0);
        for (Size k = 0; k < width; k += lanes)
            total = mul_add(Vec::load(a + k), Vec::load(b + k), total);
        return total;
    };
    const Vec weight_deficit = Vec::all(1) - dot(ones, target);
    const Vec multiplier = sum_to_one * weight_deficit / dot(ones, ones);
    const Vec variance = sill + nugget - dot(target, target) + weight_deficit * multiplier;
    for (Size k = 0; k < width; k += lanes)
        mul_add(multiplier, Vec::load(ones + k), Vec::load(target + k)).store(w + k);
    for (Size i = m - 1; i >= 0; --i) {
        const double* const row = factor_.row(i);
        const Vec weight = Vec::load(w + i * lanes) * Vec::load(row + i * lanes);
        weight.store(w + i * lanes);
        for (Size k = 0; k < i * lanes; k += lanes)
            (Vec::load(w + k) - weight * Vec::load(row + k)).store(w + k);
    }
    std::array<double, lanes> variances;
    max(variance, sill * Vec::all(jitter)).store(variances.data());
    return variances;
}

// The weights sum to one, so they are applied to differences from the nearest neighbour's value.
// A large mean then costs no digits.
void krige(const Samples& samples, const std::vector<Covariance>& models, Input at,
           View<const Id> neighbors, Output means, Output variances, Job& job) {
    const Size count = neighbors.columns, n_sets = samples.n_sets();
    job.for_ranges(at.rows, 128, [&](Size begin, Size end, int) {
        LocalSystems systems(count, at.columns);
        for (Size first = begin; first < end; first += lanes) {
            for (Size lane = 0; lane < lanes; ++lane) {
                const Size i = std::min(first + lane, end - 1);
                systems.set_sites(lane, samples.points, neighbors.row(i), count, at.row(i),
                                  &samples.errors);
            }
            systems.compute_distances();
            for (Size j = 0; j < samples.width; ++j) {
                job.checkpoint();
                const auto kriging_variances = systems.solve(models[j], true);
                for (Size lane = 0; lane < std::min(lanes, end - first); ++lane) {
                    const Id* const rows = neighbors.row(first + lane);
                    const double* const nearest_values = samples.sets(rows[0], j);
                    double* const mean = means.row((first + lane) * samples.width + j);
                    std::fill_n(mean, n_sets, 0.0);
                    for (Size k = 1; k < count; ++k) {
                        const double weight = systems.weight(lane, k);
                        const double* const values = samples.sets(rows[k], j);
                        for (Size set = 0; set < n_sets; ++set)
                            mean[set] += weight * (values[set] - nearest_values[set]);
                    }
                    for (Size set = 0; set < n_sets; ++set)
                        mean[set] += nearest_values[set];
                    variances.row(first + lane)[j] = kriging_variances[lane];
                }
            }
        }
    });
}

} // namespace spbss
