// nanoflann, behind the part of its interface that all versions from 1.4 on share.
#pragma once

#include <algorithm>
#include <limits>
#include <nanoflann.hpp>
#include <utility>
#include <vector>

#include "dense.hpp"

namespace spbss {

// A tree over the rows of `points`, which must outlive it. Threads may search it at once.
class KdTree {
  public:
    using Neighbor = std::pair<double, Id>; // squared distance, row

    explicit KdTree(Input points)
        : cloud_{points}, tree_(static_cast<int>(points.columns), cloud_,
                                nanoflann::KDTreeSingleIndexAdaptorParams(16)) {}

    // Calls visit(row) for each row within `radius` of `query`, and for some barely beyond it:
    // nanoflann compares squares strictly, so the search is a little wide.
    template <class Visit> void within(const double* query, double radius, Visit visit) const {
        const double bound = radius * radius * (1 + 1e-9) + std::numeric_limits<double>::min();
        const auto found = [&](double, Id row) { visit(row); };
        search(query, bound, found);
    }

    // The `count` nearest rows that come before row `end` and are closer than `limit`, in order.
    void nearest(const double* query, Size count, Size end, double limit,
                 std::vector<Neighbor>& best) const {
        best.clear();
        double bound = limit * limit;
        const auto found = [&](double squared, Id row) {
            if (Size{row} >= end || squared >= bound)
                return;
            if (static_cast<Size>(best.size()) == count)
                best.pop_back();
            const Neighbor neighbor{squared, row};
            best.insert(std::upper_bound(best.begin(), best.end(), neighbor), neighbor);
            if (static_cast<Size>(best.size()) == count) // at distance 0 none can be nearer
                bound = best.back().first > 0 ? best.back().first : -1;
        };
        search(query, bound, found);
    }

  private:
    struct Cloud {
        Input points;
        std::size_t kdtree_get_point_count() const { return static_cast<std::size_t>(points.rows); }
        double kdtree_get_pt(Id row, std::size_t axis) const { return points.row(row)[axis]; }
        template <class Box> bool kdtree_get_bbox(Box&) const { return false; }
    };

    template <class Found> struct Results {
        using DistanceType = double;
        using IndexType = Id;
        const double& bound;
        const Found& found;
        double worstDist() const { return bound; }
        bool full() const { return true; }
        void sort() const {}
        bool addPoint(double squared, Id row) const {
            found(squared, row);
            return true;
        }
    };

    // `found` may lower `bound` while the search runs.
    template <class Found>
    void search(const double* query, const double& bound, const Found& found) const {
        Results<Found> results{bound, found};
        tree_.findNeighbors(results, query, {});
    }

    using Metric = nanoflann::L2_Simple_Adaptor<double, Cloud, double, Id>;
    Cloud cloud_;
    nanoflann::KDTreeSingleIndexAdaptor<Metric, Cloud, -1, Id> tree_;
};

} // namespace spbss
