// Nearest-neighbour searches among fixed sites.
#pragma once

#include <memory>

#include "base/dense.hpp"

namespace spbss {

class KdTree;

// Threads may use it at once.
class NearestSites {
  public:
    explicit NearestSites(Input points);
    ~NearestSites();
    Input points() const { return points_; }

    // The nearest rows to each row of `at`, nearest first, and their distances.
    void nearest(Input at, View<Id> rows, Output distances, Job& job) const;

  private:
    Matrix points_;
    std::unique_ptr<KdTree> tree_;
};

// Lists for each target the nearest earlier rows of `points`, closer than `limit`. A short list
// ends with the target's own number. `targets` ascend.
void earlier_neighbors(Input points, const Id* targets, double limit, View<Id> neighbors, Job& job);

} // namespace spbss
