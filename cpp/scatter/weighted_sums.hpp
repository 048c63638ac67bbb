// Sums the rows of each target's neighbours, for kernels whose weights are not just 0 and 1,
// and for directions on a sphere.
//
// It fills a dense tile of weights, targets by candidates, and multiplies it by the candidates'
// rows. Pairs outside the kernel get the weight 0, which costs less than a branch. A user's
// function is called once for a tile, since each call takes Python's global lock.
#pragma once

#include "scatter/candidate_batch.hpp"
#include "scatter/kernels.hpp"

namespace spbss {

// Each thread needs one of its own.
class WeightedSums {
  public:
    WeightedSums(double sphere_radius, CandidateBatch& batch);

    // Sets the kernel's accumulator for the current leaf.
    void sum(const WeightedKernel& kernel, const Accumulator& accumulator, Job& job);

  private:
    template <int Dim>
    void weigh_vectors(const WeightedKernel& kernel, const Accumulator& accumulator);
    void weigh_lags(const WeightedKernel& kernel, const Accumulator& accumulator);
    void add_differences(Output sums) const;
    void append_lag(Size target, Size candidate);

    double sphere_radius_;
    const Targets& targets_;
    CandidateBatch& batch_;
    Matrix weights_, exponents_;
    std::vector<double> lags_, values_;
    std::vector<std::pair<Size, Size>> pairs_;
};

} // namespace spbss
