// Provides a k-d tree for radius searches and nearest-neighbour searches.
//
// It is an adaptor around nanoflann, and uses only the part of that interface which all versions
// from 1.4 on share. Each search passes a callback as nanoflann's result set, so that it can filter
// and shrink its radius as it goes. Only .cpp files include this header, since it is slow to
// compile.
#pragma once

#include <algorithm>
#include <limits>
#include <nanoflann.hpp>
#include <utility>
#include <vector>

#include "base/dense.hpp"
#include "base/simd.hpp"

namespace spbss {

// A KdTree indexes the rows of `points`. Threads may search it at once.
//
// Equal rows enter the tree once. That keeps a search quick beside thousands of them, and some
// versions of nanoflann read out of bounds when they split a node whose points all coincide.
class KdTree {
  public:
    using Neighbor = std::pair<double, Id>; // squared distance, row

    // This is defined in nearest.cpp, so that the code that builds a tree is compiled only once.
    explicit KdTree(Input points);

    // Calls visit(row) for each row within `radius` of `query`, and for some barely beyond it:
    // nanoflann compares squares strictly, so the search is a little wide.
    template <class Visit> void within(const double* query, double radius, Visit visit) const {
        const double bound = radius * radius * (1 + 1e-9) + std::numeric_limits<double>::min();
        search(query, bound, [&](double, Id row) {
            visit(row);
            return true;
        });
    }

    // Lists the rows before row `end` that are within `radius`, unless there are more than `most`.
    bool list_within(const double* query, double radius, Size end, Size most,
                     std::vector<Id>& rows) const {
        rows.clear();
        double bound = radius * radius;
        search(query, bound, [&](double, Id row) {
            if (Size{row} >= end || bound < 0)
                return false;
            rows.push_back(row);
            if (static_cast<Size>(rows.size()) > most)
                bound = -1;
            return true;
        });
        return bound >= 0;
    }

    // Finds the `count` nearest rows that come before row `end` and are closer than `limit`, in
    // order.
    void nearest(const double* query, Size count, Size end, double limit,
                 std::vector<Neighbor>& best) const {
        best.clear();
        double bound = limit * limit;
        search(query, bound, [&](double squared, Id row) {
            if (Size{row} >= end || squared >= bound)
                return false;
            if (static_cast<Size>(best.size()) < count)
                best.emplace_back();
            auto slot = best.end() - 1;
            for (; slot != best.begin() && slot[-1].first > squared; --slot)
                *slot = slot[-1];
            *slot = {squared, row};
            if (static_cast<Size>(best.size()) == count)
                bound = best.back().first;
            return true;
        });
    }

  private:
    static constexpr Id none = std::numeric_limits<Id>::max();

    // This is nanoflann's data source. It finds equal rows with an open-addressing hash table.
    struct PointCloud {
        std::size_t dimensions;
        std::vector<double> distinct;
        std::vector<Id> first, next; // each distinct point's first row; each row's next equal one

        explicit PointCloud(Input points) : dimensions(points.columns), next(points.rows, none) {
            constexpr Size ahead = 16;
            std::size_t size = 2;
            while (size < 3 * next.size())
                size *= 2;
            std::vector<Id> slots(size, none); // the latest row of each point
            distinct.reserve(next.size() * dimensions);
            first.reserve(next.size());
            for (Id row = 0; Size{row} < points.rows; ++row) {
                if (Size{row} + ahead < points.rows)
                    prefetch(&slots[hash(points.row(Size{row} + ahead)) & (size - 1)]);
                const double *x = points.row(row), *end = x + dimensions;
                std::size_t at = hash(x) & (size - 1);
                while (slots[at] != none && !std::equal(x, end, points.row(slots[at])))
                    at = (at + 1) & (size - 1);
                if (slots[at] == none) {
                    for (std::size_t a = 0; a < dimensions; ++a)
                        distinct.push_back(x[a]);
                    first.push_back(row);
                } else {
                    next[slots[at]] = row;
                }
                slots[at] = row;
            }
        }

        std::uint64_t hash(const double* x) const {
            std::uint64_t total = 0;
            for (std::size_t a = 0; a < dimensions; ++a) {
                const std::uint64_t bits = bits_of(x[a] + 0.0); // -0 becomes 0
                total = (total ^ bits ^ bits >> 32) * 0x9e3779b97f4a7c15;
                total ^= total >> 29;
            }
            return total;
        }

        std::size_t kdtree_get_point_count() const { return first.size(); }
        double kdtree_get_pt(Id i, std::size_t a) const { return distinct[i * dimensions + a]; }
        template <class Box> bool kdtree_get_bbox(Box&) const { return false; }
    };

    template <class Accept> struct ResultSet {
        using DistanceType = double;
        using IndexType = Id;
        const PointCloud& cloud;
        const double& bound;
        const Accept& accept;
        double worstDist() const { return bound; }
        bool full() const { return true; }
        void sort() const {}
        bool addPoint(double squared, Id point) const {
            for (Id row = cloud.first[point]; row != none && accept(squared, row);)
                row = cloud.next[row];
            return true;
        }
    };

    // Calls accept(squared distance, row) for the rows within `bound`, a squared distance.
    // `accept` may lower `bound` meanwhile. It returns whether it wants later equal rows too.
    template <class Accept>
    void search(const double* query, const double& bound, const Accept& accept) const {
        ResultSet<Accept> results{cloud_, bound, accept};
        tree_.findNeighbors(results, query, {});
    }

    using Metric = nanoflann::L2_Simple_Adaptor<double, PointCloud, double, Id>;
    PointCloud cloud_;
    nanoflann::KDTreeSingleIndexAdaptor<Metric, PointCloud, -1, Id> tree_;
};

} // namespace spbss
