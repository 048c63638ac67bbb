// Sums over the pairs in wide shells, in up to three dimensions.
//
// The candidates are one patch of a few thousand points, sorted into thin strips (strips.hpp). The
// targets are all the points in reach of it, a group at a time. A ball about a target meets a strip
// in one stretch, whose middle is a difference of two prefix sums. Only the points at its two ends
// are tested. So the cost follows the length of the edges rather than the area of the shells. A
// wedge only shortens the stretch, since the strips cross its line at a right angle.
//
// From a group of targets, a strip lies outside the first few edges of a run, is cut by the next
// ones, and lies within the rest. It counts in the shell of the first edge that holds it. For each
// edge that cuts it, the part within that edge then moves one shell inwards. For target i and the
// shell between edges e and e + 1, that gives
//
//     t[i] = (strips first held by edge e + 1) + within[e + 1][i] - within[e][i].
#pragma once

#include "scatter/pair_sums.hpp"
#include "scatter/patches.hpp"
#include "scatter/strips.hpp"

namespace spbss {

// Each thread needs one of its own.
class StripSums {
  public:
    StripSums(const SiteIndex& index, const SortedRows& data, const PairRequest& request,
              const Patches& patches);

    // Adds the pairs whose candidate lies in the patch from leaf `first` to `end`. The outputs are
    // those of pair_sums(), with the sign and the counts of leaf_sums.hpp.
    void add(const ShellRun& run, Size first, Size end, Output matrices, Output totals, Job& job);

  private:
    using Strip = Strips::Strip;
    static constexpr Size max_group = leaf_capacity;

    // What can end the stretches in a strip.
    enum class Bounds { edge, wedge, both };

    // The sums of one kind for each target, which are cleared on their first use.
    struct Sums {
        Matrix rows;
        bool used;
    };

    Box box_of(Size leaf) const;
    void take_targets(const Id* positions, Size count);
    void add_strip(const Strip& strip, double weight);
    void add_stretches(const Strip& strip, double edge, Bounds bounds, double weight, Sums& sums);
    template <int Dim> void find_ends(const Strip& strip, double edge);
    template <int Vectors, class Test>
    void add_panel(Strip strip, Test test, double weight, Size column, Sums& sums) const;
    template <class Test> double count_points(Strip strip, Test test) const;
    template <class Visit>
    std::array<Size, 2> visit_ends(const Strip& strip, Size target, Visit visit) const;
    void multiply(double own_weight, Output matrices, Output totals);

    const SiteIndex& index_;
    const SortedRows& data_;
    const PairRequest& request_;
    const Patches& patches_;
    Strips strips_;
    const ShellRun* run_ = nullptr;
    std::vector<Id> near_;

    // These describe the group of targets. The axes are filled up to a whole vector.
    Size count_ = 0;
    double sites_[3][max_group] = {}, places_[3][max_group] = {};
    Box box_{};
    double margin_ = 0; // covers the rounding of lengths in the frame
    Matrix rows_;

    // For each target, the buckets where its stretch may begin, has surely begun, may end, and has
    // surely ended.
    std::int32_t ends_[4][max_group] = {};

    std::vector<Sums> within_; // by edge, over the strips that it cuts
    std::vector<Sums> wedged_; // by edge, over the strips that it is the first to hold, in a wedge
    Matrix whole_strips_;      // by edge, over the other strips that it is the first to hold
    Matrix shell_sums_;
};

} // namespace spbss
