// Sums over pairs one leaf of targets at a time, for narrow shells and for weighted kernels.
//
// One search finds the leaves near a run of leaves, for all kernels. Each kernel then sums the
// neighbours of each target, and a block of targets is multiplied by its sums.
#pragma once

#include "scatter/pair_sums.hpp"
#include "scatter/patches.hpp"
#include "scatter/weighted_sums.hpp"

namespace spbss {

// Each thread needs one of its own.
class LeafSums {
  public:
    LeafSums(const SiteIndex& index, const SortedRows& data, const PairRequest& request,
             const Patches& patches);

    // Adds the pairs whose target lies in the leaves from `first` to `end`, but for those that the
    // patches give to strips. The outputs are those of pair_sums(), except that differences have
    // the opposite sign and are counted twice.
    void add(Size first, Size end, Output matrices, Output totals, Job& job);

  private:
    bool is_target(const ShellRun& run, Size leaf) const {
        return request_.differences || !patches_.is_wide(run, leaf);
    }
    void add_leaf(Size leaf, Size offset, Output totals, Job& job);

    const SiteIndex& index_;
    const SortedRows& data_;
    const PairRequest& request_;
    const Patches& patches_;
    std::vector<ShellRun> runs_; // those that are narrow somewhere
    std::vector<Size> kernels_;  // the numbers of their shells, and of the weighted kernels
    double reach_ = 0;
    Targets targets_;
    CandidateBatch batch_;
    std::optional<WeightedSums> weighted_;
    Size block_rows_ = 0;
    Matrix sums_{0, 0};
    std::vector<Accumulator> accumulators_; // follows kernels_
    std::vector<Id> candidates_;            // for the present run of leaves
    std::vector<NearLeaf> near_;            // for the present leaf
};

// Lists the leaves, from number `first` on, that may lie in reach of a compact run of leaves. The
// run begins at `leaf`, and the result is where it ends, which is at most `end`.
Size search_run(const SiteIndex& index, const PairRequest& request, double reach, Size leaf,
                Size end, Size first, std::vector<Id>& candidates);

} // namespace spbss
