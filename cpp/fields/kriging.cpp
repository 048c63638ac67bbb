#include "fields/kriging.hpp"

#include <stdexcept>

#include "fields/local_systems.hpp"

namespace spbss {
namespace {

// Fills up a short list of neighbours: such sites are uncorrelated with all others.
constexpr double nowhere = 1e152;

} // namespace

LocalSystems::LocalSystems(Size size, Size dimensions)
    : m_(size), d_(dimensions), sites_(size + 1, dimensions * lanes), shares_(2, size * lanes),
      squared_(1, size * (size + 1) / 2 * lanes), factor_(size + 2 + block, (size | 1) * lanes),
      weights_(1, size * lanes) {}

void LocalSystems::set_sites(Size lane, Input points, const Id* neighbors, Size count,
                             const double* target, const Input* errors) {
    for (Size i = 0; i < m_; ++i) {
        for (Size a = 0; a < d_; ++a)
            sites_.row(i)[a * lanes + lane] =
                i < count ? points.row(neighbors[i])[a] : nowhere * static_cast<double>(i + 1);
        const double* const own = errors && i < count ? errors->row(neighbors[i]) : nullptr;
        shares_.row(0)[i * lanes + lane] = own ? own[0] : 1;
        shares_.row(1)[i * lanes + lane] = own ? own[1] : 0;
    }
    for (Size a = 0; a < d_; ++a)
        sites_.row(m_)[a * lanes + lane] = target[a];
}

void LocalSystems::measure() {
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

// Cholesky's method, a column at a time. The target's row and the row of ones lie below the
// matrix, so they come out multiplied by the inverse factor. The diagonal is stored inverted.
void LocalSystems::factorize() {
    const Output factor = factor_;
    const Size m = m_;
    for (Size j = 0; j < m; ++j) {
        const double* const pivot_row = factor.row(j);
        Vec inverse = Vec::all(0);
        for (Size i = j; i < m + 2; i += block) {
            Vec taken[block];
            for (Vec& v : taken)
                v = Vec::all(0);
            for (Size k = 0; k < j * lanes; k += lanes)
                for (Size r = 0; r < block; ++r)
                    taken[r] = mul_add(Vec::load(factor.row(i + r) + k), Vec::load(pivot_row + k),
                                       taken[r]);
            if (i == j) {
                const Vec pivot = Vec::load(pivot_row + j * lanes) - taken[0];
                if (at_most(pivot, Vec::all(0)))
                    throw std::domain_error(singular_model);
                inverse = Vec::all(1) / sqrt(pivot);
            }
            for (Size r = 0; r < block; ++r) {
                double* const entry = factor.row(i + r) + j * lanes;
                ((Vec::load(entry) - taken[r]) * inverse).store(entry);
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
        const Vec own = max(nugget * Vec::load(shares_.row(0) + i * lanes),
                            Vec::all(model.twin_nugget) * Vec::load(shares_.row(1) + i * lanes));
        (sill + own).store(factor_.row(i) + i * lanes);
    }
    return find_weights(sill, nugget, Vec::all(sum_to_one));
}

void LocalSystems::locate(const ModelSet& models) {
    pieces_.resize(squared_.columns);
    places_.resize(squared_.columns);
    models.locate(squared_.data, squared_.columns, pieces_.data(), places_.data());
}

std::array<double, lanes> LocalSystems::solve(Size target, const ModelSet& models, Size bundle,
                                              Vec sum_to_one) {
    const Vec sill = models.partial_sills(bundle) * Vec::all(1 + jitter),
              nugget = models.nuggets(bundle);
    const Id* piece = pieces_.data() + target;
    const double* place = places_.data() + target;
    const ModelSet::Bundle table = models.bundle(bundle);
    const Output factor = factor_;
    for (Size i = 0, m = m_; i <= m; ++i) {
        for (Size j = 0; j < i; ++j, piece += lanes, place += lanes)
            table.evaluate(*piece, *place).store(factor.row(i) + j * lanes);
        if (i < m)
            (sill + nugget).store(factor.row(i) + i * lanes);
    }
    return find_weights(sill, nugget, sum_to_one);
}

std::array<double, lanes> LocalSystems::find_weights(Vec sill, Vec nugget, Vec sum_to_one) {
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
    const Vec shortfall = Vec::all(1) - dot(ones, target);
    const Vec multiplier = sum_to_one * shortfall / dot(ones, ones);
    const Vec variance = sill + nugget - dot(target, target) + shortfall * multiplier;
    for (Size k = 0; k < width; k += lanes)
        mul_add(multiplier, Vec::load(ones + k), Vec::load(target + k)).store(w + k);
    for (Size i = m - 1; i >= 0; --i) {
        const double* const row = factor_.row(i);
        const Vec found = Vec::load(w + i * lanes) * Vec::load(row + i * lanes);
        found.store(w + i * lanes);
        for (Size k = 0; k < i * lanes; k += lanes)
            (Vec::load(w + k) - found * Vec::load(row + k)).store(w + k);
    }
    std::array<double, lanes> variances;
    max(variance, sill * Vec::all(jitter)).store(variances.data());
    return variances;
}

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
            systems.measure();
            for (Size j = 0; j < samples.width; ++j) {
                job.checkpoint();
                const auto spread = systems.solve(models[j], true);
                for (Size lane = 0; lane < std::min(lanes, end - first); ++lane) {
                    const Id* const rows = neighbors.row(first + lane);
                    const double* const level = samples.sets(rows[0], j);
                    double* const mean = means.row((first + lane) * samples.width + j);
                    std::fill_n(mean, n_sets, 0.0);
                    for (Size k = 1; k < count; ++k) {
                        const double weight = systems.weight(lane, k);
                        const double* const values = samples.sets(rows[k], j);
                        for (Size set = 0; set < n_sets; ++set)
                            mean[set] += weight * (values[set] - level[set]);
                    }
                    for (Size set = 0; set < n_sets; ++set)
                        mean[set] += level[set];
                    variances.row(first + lane)[j] = spread[lane];
                }
            }
        }
    });
}

} // namespace spbss
