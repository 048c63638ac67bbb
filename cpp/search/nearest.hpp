// Finds the nearest neighbours that kriging and Vecchia's approximation condition on.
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

    // Writes the nearest rows to each row of `at`, nearest first, and their distances.
    void nearest(Input at, View<Id> rows, Output distances, Job& job) const;

  private:
    Matrix points_;
    std::unique_ptr<KdTree> tree_;
};

// Lists for each target the nearest earlier rows of `points`, closer than `limit`. A short list
// ends with the target's own number. `targets` ascend.
void earlier_neighbors(Input points, const Id* targets, double limit, View<Id> neighbors, Job& job);

} // namespace spbss
