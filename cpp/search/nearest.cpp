#include "search/nearest.hpp"

#include <cmath>

#include "search/kd_tree.hpp"

namespace spbss {

KdTree::KdTree(Input points)
    : cloud_(points), tree_(static_cast<int>(points.columns), cloud_,
                            nanoflann::KDTreeSingleIndexAdaptorParams(16)) {}

NearestSites::NearestSites(Input points)
    : points_(points), tree_(std::make_unique<KdTree>(points)) {}

NearestSites::~NearestSites() = default;

void NearestSites::nearest(Input at, View<Id> rows, Output distances, Job& job) const {
    constexpr double no_limit = 1e153;
    job.for_ranges(at.rows, 256, [&](Size begin, Size end, int) {
        std::vector<KdTree::Neighbor> nearest_rows;
        for (Size i = begin; i < end; ++i) {
            tree_->nearest(at.row(i), rows.columns, points_.rows, no_limit, nearest_rows);
            for (Size k = 0; k < rows.columns; ++k) {
                distances.row(i)[k] = std::sqrt(nearest_rows.at(k).first);
                rows.row(i)[k] = nearest_rows[k].second;
            }
        }
    });
}

void earlier_neighbors(Input points, const Id* targets, double limit, View<Id> neighbors,
                       Job& job) {
    // A search must skip the rows from its target on. So the targets are split into ranges, each
    // with a tree over a prefix of the points that is at most twice as long as any of them may use.
    // The ranges are counted from the last target down, so that the largest tree is as small as can
    // be.
    struct PrefixTree {
        Size begin, end; // in `targets`
        std::unique_ptr<KdTree> tree;
    };
    std::vector<PrefixTree> trees;
    for (Size end = neighbors.rows; end > 0; end = trees.back().begin) {
        const Id first_target = targets[end - 1] < 128 ? 0 : targets[end - 1] / 2;
        trees.push_back(
            {std::lower_bound(targets, targets + end, first_target) - targets, end, nullptr});
    }
    job.for_each(static_cast<Size>(trees.size()), [&](Size l, int) {
        const Size prefix = Size{targets[trees[l].end - 1]} + 1;
        trees[l].tree = std::make_unique<KdTree>(points.block(0, 0, prefix, points.columns));
    });
    job.for_ranges(neighbors.rows, 256, [&](Size first, Size last, int) {
        std::vector<KdTree::Neighbor> nearest_rows;
        auto prefix_tree = trees.rbegin();
        for (Size k = first; k < last; ++k) {
            while (k >= prefix_tree->end)
                ++prefix_tree;
            prefix_tree->tree->nearest(points.row(targets[k]), neighbors.columns, targets[k], limit,
                                       nearest_rows);
            std::fill_n(neighbors.row(k), neighbors.columns, targets[k]);
            std::transform(nearest_rows.begin(), nearest_rows.end(), neighbors.row(k),
                           [](const auto& neighbor) { return neighbor.second; });
        }
    });
}

} // namespace spbss
