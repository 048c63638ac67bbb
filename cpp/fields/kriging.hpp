// Ordinary kriging in moving neighbourhoods.
#pragma once

#include <memory>

#include "fields/covariance.hpp"

namespace spbss {

class KdTree;

// Sampled sites, ready for nearest-neighbour searches. Threads may use it at once.
class Sampled {
  public:
    explicit Sampled(Input points);
    ~Sampled();
    Input points() const { return points_; }

    // The nearest rows to each row of `at`, nearest first, and their distances.
    void nearest(Input at, View<Id> rows, Output distances, Job& job) const;

    // Predicts column j of `values` with models[j], from one search for all columns. A location
    // within `slack` of a site gets that site's values. `errors` is as for LocalSystems.
    void krige(Input values, const std::vector<Covariance>& models, const SiteError* errors,
               Input at, Size n_neighbors, double slack, Output means, Output variances,
               Job& job) const;

  private:
    Matrix points_;
    std::unique_ptr<KdTree> tree_;
};

} // namespace spbss
