// Sums the rows of each target's neighbours, for shells that are wider than a leaf.
//
// Most neighbours then lie well inside a shell, so the idiom is that of a dual-tree method: groups
// of points are compared by their bounding boxes, and a group that lies in one shell counts as one
// row, its sum. The groups are leaves, and then quads, which are four close points.
//
// Seen from a quad of targets, a quad of candidates first counts as a whole in the shell of its
// farthest corner. For each edge that it may straddle, the pairs within that edge then move one
// shell inwards. For target i and the shell between edges e and e + 1, that gives
//
//     t[i] = (leaves and quads counted as a whole) + within[e + 1][i] - within[e][i],
//
// where within[e][i] sums the rows within edge e over the quads that straddle it. Each of those
// takes a product with a 4 x 4 matrix of 0 and 1. So the cost follows the length of the edges
// rather than the area of the shells, and no pair needs a branch.
#pragma once

#include "scatter/kernels.hpp"
#include "scatter/targets.hpp"

namespace spbss {

// Each thread needs one of its own.
class WideShells {
  public:
    explicit WideShells(const Targets& targets);

    // Sets one accumulator for each shell of the run.
    void sum(const ShellRun& run, const Accumulator* accumulators, Job& job);

  private:
    static constexpr int max_run = ShellRun::longest;
    static constexpr Size max_quads = 64; // of a batch of candidates: a mask has a bit for each
    static constexpr Size leaf_quads = leaf_capacity / quad;

    template <int Dim> void gather(const ShellRun& run, Job& job);
    void list_quads(Size leaf, std::uint32_t points);
    template <int Dim> void copy_batch(Size count);
    template <int Dim> void add_batch(const ShellRun& run, bool own);
    template <int Dim, int Edges> void add_to_quad(const double* edges, Size q, std::uint64_t from);
    template <int Dim> void add_within(Size q, int edge, double squared, std::uint64_t quads);
    void add_whole_quads(Size q, int shell, std::uint64_t quads);
    void add_whole_leaf(Size leaf, int shell);
    void finish(const ShellRun& run, const Accumulator* accumulators);
    template <int Dim> void add_own_quads(const ShellRun& run, const Accumulator* accumulators);

    const Targets& targets_;
    const Size stride_;
    Matrix origin_; // what is subtracted from each row: zero, or for differences the first target's

    struct Quad {
        Id begin, size;
    };
    Quad listed_[max_quads + leaf_quads];
    Size n_listed_ = 0, n_batch_ = 0;

    // These hold the batch; the comments give (row, column). A short quad is padded with NaN for
    // coordinates and zero for rows.
    Matrix sites_;     // (quad, axis and point)
    Matrix boxes_;     // (axis and end, quad)
    Matrix rows_;      // (quad and point, column)
    Matrix quad_sums_; // (quad, column)

    // These hold the targets, and their sums so far.
    Matrix target_sites_, target_boxes_; // as for the batch
    Matrix within_sums_; // (edge and target, column), over the quads that straddle it
    Matrix whole_sums_;  // (shell and quad, column); after the last quad, whole leaves
    double within_counts_[max_run + 1][leaf_capacity] = {};
    double whole_counts_[max_run][leaf_quads + 1] = {};
};

} // namespace spbss
