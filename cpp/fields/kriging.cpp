#include "fields/kriging.hpp"

#include "base/simd.hpp"
#include "fields/tiles.hpp"

namespace spbss {
namespace {

// Returns the weighted sum of what load() reads at each site. Weights that sum to one are applied
// to differences from the first value, so that a large mean costs no digits.
template <class Load>
Vec weighted_sum(const KrigingWeights& found, Size count, bool sum_to_one, Load load) {
    const Vec origin = sum_to_one ? load(found.sites[0]) : Vec::all(0);
    const auto add = [&](Size k, Vec total) {
        return mul_add(Vec::all(found.weights[k]), load(found.sites[k]) - origin, total);
    };
    Vec even = Vec::all(0), odd = count % 2 ? add(count - 1, even) : even;
    for (Size k = 0; k + 1 < count; k += 2) {
        even = add(k, even);
        odd = add(k + 1, odd);
    }
    return even + odd + origin;
}

} // namespace

// Every set goes through the same vector operations, so its result does not depend on their number.
void krige(const Samples& samples, const std::vector<Covariance>& models, Input at,
           View<const Id> neighbors, bool ordinary, Output means, Output variances, Job& job) {
    const Size count = neighbors.columns, n_sets = samples.n_sets();
    const Size stride = samples.width * samples.values.stride;
    const Neighborhoods near{samples.points, samples.errors, at, neighbors};
    for_kriging_weights(near, models, ordinary, job, [&](const KrigingWeights& found) {
        const double* const values = samples.sets(0, found.model);
        double* const mean = means.row(found.target * samples.width + found.model);
        variances.row(found.target)[found.model] = found.variance;
        for (Size first = 0; first < n_sets; first += n_sets < lanes ? 1 : lanes) {
            if (n_sets < lanes) {
                double each[lanes];
                weighted_sum(found, count, ordinary, [=](Size site) {
                    return Vec::all(values[site * stride + first]);
                }).store(each);
                mean[first] = each[0];
            } else {
                const Size set = std::min(first, n_sets - lanes); // it may overlap the last four
                weighted_sum(found, count, ordinary, [=](Size site) {
                    return Vec::load(values + site * stride + set);
                }).store(mean + set);
            }
        }
    });
}

} // namespace spbss
