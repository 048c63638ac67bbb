// Finds the nearest neighbours that kriging and Vecchia's approximation condition on.
//
// Queries that lie together share one search of a k-d tree, and each then scans what that found.
// Wherever the scan cannot prove its answer, or a tie decides who is in, the tree answers that
// query alone. So the neighbours are always those that the tree would give.
//
// The tree is held through a pointer to an incomplete type, which keeps nanoflann out of this
// header.
#pragma once

#include <memory>

#include "base/dense.hpp"

namespace spbss {

class KdTree;

// NearestSites answers queries about a fixed set of sites, of which it keeps a copy. Threads may
// use it at once.
class NearestSites {
  public:
    explicit NearestSites(Input points);
    ~NearestSites();
    Input points() const { return points_; }

    // Writes the nearest rows to each row of `at`, nearest first, and their distances. Unless the
    // queries may be `grouped`, equally distant rows also come in the tree's own order.
    void nearest(Input at, bool grouped, View<Id> rows, Output distances, Job& job) const;

  private:
    Matrix points_;
    std::unique_ptr<KdTree> tree_;
};

// Lists for each target the nearest earlier rows of `points`, closer than `limit`. A short list
// ends with the target's own number. `targets` ascend.
void earlier_neighbors(Input points, const Id* targets, double limit, View<Id> neighbors, Job& job);

} // namespace spbss
