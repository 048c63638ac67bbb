#include "fields/kriging.hpp"

#include <cmath>

#include "search/kd_tree.hpp"

namespace spbss {
namespace {

constexpr double anywhere = 1e153;

} // namespace

Sampled::Sampled(Input points) : points_(points), tree_(std::make_unique<KdTree>(points)) {}

Sampled::~Sampled() = default;

void Sampled::nearest(Input at, View<Id> rows, Output distances, Job& job) const {
    job.for_ranges(at.rows, 1024, [&](Size begin, Size end, int) {
        std::vector<KdTree::Neighbor> found;
        for (Size i = begin; i < end; ++i) {
            tree_->nearest(at.row(i), rows.columns, points_.rows, anywhere, found);
            for (Size k = 0; k < rows.columns; ++k) {
                distances.row(i)[k] = std::sqrt(found.at(k).first);
                rows.row(i)[k] = found[k].second;
            }
        }
    });
}

void Sampled::krige(Input values, const std::vector<Covariance>& models, const SiteError* errors,
                    Input at, Size n_neighbors, double slack, Output means, Output variances,
                    Job& job) const {
    std::atomic<Size> done{0};
    job.for_ranges(at.rows, 64, [&](Size begin, Size end, int) {
        LocalSystem system(n_neighbors);
        std::vector<KdTree::Neighbor> found;
        std::vector<Id> rows(n_neighbors);
        for (Size i = begin; i < end; ++i) {
            tree_->nearest(at.row(i), n_neighbors, points_.rows, anywhere, found);
            for (Size k = 0; k < n_neighbors; ++k)
                rows[k] = found.at(k).second;
            if (found[0].first <= slack * slack) {
                std::copy_n(values.row(rows[0]), values.columns, means.row(i));
                std::fill_n(variances.row(i), values.columns, 0.0);
                continue;
            }
            system.set_sites(points_, rows.data(), n_neighbors, at.row(i));
            for (Size j = 0; j < values.columns; ++j) {
                job.checkpoint();
                variances.row(i)[j] = system.solve(models[j], true, errors);
                const double nearest_value = values.row(rows[0])[j];
                double shift = 0;
                for (Size k = 1; k < n_neighbors; ++k)
                    shift += system.weights()[k] * (values.row(rows[k])[j] - nearest_value);
                means.row(i)[j] = nearest_value + shift;
            }
        }
        job.set_progress(static_cast<double>(done += end - begin) / static_cast<double>(at.rows));
    });
}

} // namespace spbss
