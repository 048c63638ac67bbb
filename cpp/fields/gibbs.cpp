#include "fields/gibbs.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

namespace spbss {
namespace {

// This holds the innovations of all sources, and the columns of L that say how they change.
class Innovations {
  public:
    Innovations(View<const Id> neighbors, Input factors, Input unmixing, Input values, Job& job)
        : q_(unmixing.rows), starts_(values.rows + 1), errors_(values.rows * q_) {
        const Size n = values.rows, m = neighbors.columns;
        std::vector<double> sources(n * q_);
        for (Size i = 0; i < n; ++i)
            for (Size s = 0; s < q_; ++s)
                sources[i * q_ + s] = std::inner_product(
                    values.row(i), values.row(i) + values.columns, unmixing.row(s), 0.0);

        // A counting sort turns the rows of L into its columns.
        const auto site_of = [&](Size k, Size i) { return i < m ? Size{neighbors.row(k)[i]} : k; };
        for (Size k = 0; k < n; ++k)
            for (Size i = 0; i <= m; ++i)
                ++starts_[site_of(k, i) + 1];
        std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
        std::vector<Size> next(starts_);
        targets_.resize(starts_[n]);
        factors_.resize(starts_[n] * q_);
        for (Size k = 0; k < n; ++k) {
            if (k % 1024 == 0)
                job.checkpoint();
            for (Size i = 0; i <= m; ++i) {
                const Size site = site_of(k, i), entry = next[site]++;
                targets_[entry] = static_cast<Id>(k);
                for (Size s = 0; s < q_; ++s) {
                    const double factor = factors_[entry * q_ + s] = factors.row(s * n + k)[i];
                    errors_[k * q_ + s] += factor * sources[site * q_ + s];
                }
            }
        }
    }

    // Writes l_s'e_s and l_s'l_s, the derivatives of the cost in each source's value at a site.
    void derivatives(Size site, double* gradient, double* curvature) const {
        std::fill_n(gradient, q_, 0.0);
        std::fill_n(curvature, q_, 0.0);
        for (Size entry = starts_[site]; entry < starts_[site + 1]; ++entry)
            for (Size s = 0; s < q_; ++s) {
                const double factor = factors_[entry * q_ + s];
                gradient[s] += factor * errors_[targets_[entry] * q_ + s];
                curvature[s] += factor * factor;
            }
    }

    // Follows a change of the sources at a site.
    void update(Size site, const double* changes) {
        for (Size entry = starts_[site]; entry < starts_[site + 1]; ++entry)
            for (Size s = 0; s < q_; ++s)
                errors_[targets_[entry] * q_ + s] += factors_[entry * q_ + s] * changes[s];
    }

  private:
    Size q_;
    std::vector<Size> starts_;
    std::vector<Id> targets_;
    std::vector<double> errors_, factors_;
};

// Returns a cell's value after one visit.
double visit(double x, double mean, double precision, const double* bounds, const double* noise) {
    for (const double r : relaxations) {
        const double step = std::sqrt((1 - r * r) / precision) * *noise++;
        const double proposal = mean + r * (x - mean) + step;
        if (bounds[0] < proposal && proposal < bounds[1])
            x = proposal;
    }
    return x;
}

} // namespace

void gibbs_sweeps(View<const Id> neighbors, Input factors, Input unmixing,
                  const BoundedCells& cells, Input noise, Output values, Job& job) {
    const Size q = unmixing.rows, p = values.columns, count = cells.bounds.rows;
    Innovations innovations(neighbors, factors, unmixing, values, job);
    std::vector<double> gradient(q), curvature(q), changes(q);
    for (Size sweep = 0; sweep < noise.rows / count; ++sweep)
        for (Size c = 0, visited = 0; c < count; ++visited) {
            if (visited % 1024 == 0)
                job.checkpoint();
            const Size site = cells.positions[c] / p;
            innovations.derivatives(site, gradient.data(), curvature.data());
            std::fill(changes.begin(), changes.end(), 0.0);
            for (; c < count && cells.positions[c] < (site + 1) * p; ++c) {
                const Size a = cells.positions[c] - site * p;
                double slope = 0, precision = 0;
                for (Size s = 0; s < q; ++s) {
                    const double w = unmixing.row(s)[a];
                    slope += w * (gradient[s] + curvature[s] * changes[s]);
                    precision += w * w * curvature[s];
                }
                double& x = values.row(site)[a];
                const double before = x;
                x = visit(x, x - slope / precision, precision, cells.bounds.row(c),
                          noise.row(sweep * count + c));
                for (Size s = 0; s < q; ++s)
                    changes[s] += unmixing.row(s)[a] * (x - before);
            }
            innovations.update(site, changes.data());
        }
}

} // namespace spbss
