// Finds which leaves of points lie near which, for the sums over pairs.
//
// The idiom is a broad phase and a narrow phase, as in collision detection. The trees hold leaves,
// not points, and one search() serves a whole run of consecutive leaves. filter_by_box() then
// keeps, for each leaf, the candidates whose bounding boxes are in reach. Single pairs are left to
// the vector loops in scatter/. A tree search for each point would cost more than all the sums.
#pragma once

#include <memory>
#include <vector>

#include "search/spatial_sort.hpp"

namespace spbss {

class KdTree;

// Covers the rounding of squared distances, so that bounds from boxes hold for the points.
constexpr double box_margin = 1e-13;

// A NearLeaf is a leaf that a search found, with bounds on the squared distances from the leaf
// searched from.
struct NearLeaf {
    Id leaf;
    double min_squared, max_squared;
};

// A SiteIndex holds sites sorted into leaves, with k-d trees over the leaves' centres. A segment is
// a set of sites that is searched on its own, such as one group at one time. Threads may search at
// once.
class SiteIndex {
  public:
    SiteIndex(Input coords, const std::int64_t* segment, Size n_segments, Job& job);
    ~SiteIndex();

    const SortedPoints& points() const { return points_; }
    Size n_leaves() const { return static_cast<Size>(points_.leaves.size()) - 1; }
    Size n_segments() const { return static_cast<Size>(points_.segments.size()) - 1; }
    Size begin(Size leaf) const { return points_.leaves[leaf]; }
    Size size(Size leaf) const { return begin(leaf + 1) - begin(leaf); }
    Size segment(Size leaf) const { return segment_[leaf]; }
    const double* low(Size leaf) const { return boxes_.data() + 2 * leaf * points_.dimensions; }
    const double* high(Size leaf) const { return low(leaf) + points_.dimensions; }

    double longest_side(Size leaf) const;

    // Writes the box that holds all sites.
    void bounds(double* lower, double* upper) const;

    // Returns the end of a compact run of leaves from `leaf` on, before `end`, that one search can
    // serve.
    Size run_end(Size leaf, Size end, double reach) const;

    // Appends the leaves of `in_segment`, from number `first` on, that may come within `reach` of
    // a leaf of the run.
    void search(Size run_begin, Size run_end, Size in_segment, Size first, double reach,
                std::vector<Id>& candidates) const;

    // Keeps the candidates, from number `first` on, whose boxes come within `reach` of the box of
    // `leaf`. The leaf itself is left out.
    void filter_by_box(const std::vector<Id>& candidates, Size leaf, Size first, double reach,
                       std::vector<NearLeaf>& near) const;

    // Returns the position of one of `n_samples` sites that are evenly spaced in the sorted order.
    Size sample_position(Size sample, Size n_samples) const;
    Size leaf_at(Size position) const;
    double radius(Size leaf) const { return radii_[leaf]; } // 0 if its sites coincide

  private:
    // A Tier holds leaves of one segment and of similar size. A search must reach as far as the
    // largest leaf might need, so the wide leaves of sparse areas are kept apart from the narrow
    // ones.
    struct Tier {
        Size begin, end; // in members_
        double radius;
        std::unique_ptr<KdTree> tree; // null if a scan is as quick
    };

    void compute_boxes(Job& job);
    void build_tiers(Job& job);
    double bounding_sphere(Size first, Size last, double* centre) const;

    SortedPoints points_;
    std::vector<double> boxes_, radii_, centres_; // centres_ follows members_
    std::vector<Id> segment_, members_;
    std::vector<Tier> tiers_;
    std::vector<Size> first_tier_; // by segment
};

} // namespace spbss
