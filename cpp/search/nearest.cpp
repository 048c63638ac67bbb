#include "search/nearest.hpp"

#include <cmath>

#include "search/kd_tree.hpp"

namespace spbss {

NearestSites::NearestSites(Input points)
    : points_(points), tree_(std::make_unique<KdTree>(points)) {}

NearestSites::~NearestSites() = default;

void NearestSites::nearest(Input at, View<Id> rows, Output distances, Job& job) const {
    constexpr double anywhere = 1e153;
    job.for_ranges(at.rows, 256, [&](Size begin, Size end, int) {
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

void earlier_neighbors(Input points, const Id* targets, double limit, View<Id> neighbors,
                       Job& job) {
    // A tree over up to twice as many rows as a target may use keeps the waste bounded. They are
    // counted from the last target down, so that the largest is no larger than it must be.
    struct Level {
        Size begin, end;
        std::unique_ptr<KdTree> tree;
    };
    std::vector<Level> levels;
    for (Size end = neighbors.rows; end > 0; end = levels.back().begin) {
        const Id least = targets[end - 1] < 128 ? 0 : targets[end - 1] / 2;
        levels.push_back({std::lower_bound(targets, targets + end, least) - targets, end, nullptr});
    }
    job.for_each(static_cast<Size>(levels.size()), [&](Size l, int) {
        const Size prefix = Size{targets[levels[l].end - 1]} + 1;
        levels[l].tree = std::make_unique<KdTree>(points.block(0, 0, prefix, points.columns));
    });
    job.for_ranges(neighbors.rows, 256, [&](Size first, Size last, int) {
        std::vector<KdTree::Neighbor> found;
        auto level = levels.rbegin();
        for (Size k = first; k < last; ++k) {
            while (k >= level->end)
                ++level;
            level->tree->nearest(points.row(targets[k]), neighbors.columns, targets[k], limit,
                                 found);
            std::fill_n(neighbors.row(k), neighbors.columns, targets[k]);
            std::transform(found.begin(), found.end(), neighbors.row(k),
                           [](const auto& neighbor) { return neighbor.second; });
        }
    });
}

} // namespace spbss
