// Decides where shells are narrow, and where they are wide.
//
// A patch is a node of the spatial sort's tree with up to a few thousand points, so it is compact
// and of fairly even density. The patch that holds a pair's candidate chooses the method, so that a
// survey with dense and sparse areas gets the better one in each.
//
// For products, either point of a pair can be the candidate. If a shell is wide for one of the two
// patches, the denser patch takes that part, because fewer of the targets' edges cross it.
#pragma once

#include <utility>
#include <vector>

#include "scatter/kernels.hpp"
#include "search/site_index.hpp"

namespace spbss {

// Groups the shells into runs in which each begins where the one before it ends.
std::vector<ShellRun> runs_of(const std::vector<Shell>& shells);

class Patches {
  public:
    struct Patch {
        Size first, end; // its leaves
    };

    // Without any shells there are no patches, and nothing is wide.
    Patches(const SiteIndex& index, const std::vector<Shell>& shells);

    // Returns the runs of the shells that are wide somewhere.
    const std::vector<ShellRun>& wide_runs() const { return runs_; }

    // Returns the first patch that begins at a leaf or after it, or the end of their array.
    const Patch* from(Size leaf) const;

    bool is_wide(const ShellRun& run, Size leaf) const { return run.width >= wide_from_[leaf]; }
    bool is_wide_somewhere(const ShellRun& run) const { return run.width >= least_; }
    bool is_wide_everywhere(const ShellRun& run) const { return run.width >= greatest_; }

    // Compares the patches of two leaves. Of two that are equally dense, the later one wins.
    bool is_denser(Size leaf, Size other) const {
        return std::pair(wide_from_[leaf], other) < std::pair(wide_from_[other], leaf);
    }

  private:
    void divide(const SiteIndex& index, Size first, Size end, double* sides);

    std::vector<ShellRun> runs_;
    std::vector<Patch> list_;
    std::vector<double> wide_from_; // by leaf: the width from which its patch finds a shell wide
    double least_, greatest_;
};

} // namespace spbss
