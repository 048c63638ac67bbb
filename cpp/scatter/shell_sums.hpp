// The hot loop: sums of neighbours' rows for kernels whose weight is 0 or 1.
#pragma once

#include "scatter/kernels.hpp"
#include "scatter/neighborhood.hpp"

namespace spbss {

// One for each thread.
class ShellSums {
  public:
    ShellSums(const std::vector<Shell>& shells, Neighborhood& batch);

    // Adds the current leaf's neighbours to one channel for each shell.
    void add(const Channel* channels, Job& job);

  private:
    static constexpr int max_run = 4;

    // Adjacent shells that one pass over the distances serves.
    struct Run {
        Size first;
        int count;
        double edges[max_run + 1];
    };

    template <int Dim, int Count> void add_run(const Run& run, const Channel* channels, Job& job);
    template <int Dim, int Count> void add_batch(const Run& run, const Channel* channels);

    Neighborhood& batch_;
    std::vector<Run> runs_;
    Matrix shared_; // for each shell of a run, the sum of the rows that all targets have in it
    Buffer<std::uint16_t> lists_;
};

} // namespace spbss
