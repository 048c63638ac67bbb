// Holds what narrow_shells.hpp and weighted_sums.hpp share: the current leaf of targets, the leaves
// near it, and the place where their sums go.
//
// Subsets of a leaf are 32-bit masks. Candidates are culled against the bounding box of the
// targets, so that one test of a candidate serves all 32 of them.
#pragma once

#include <vector>

#include "base/bits.hpp"
#include "base/simd.hpp"
#include "scatter/sorted_rows.hpp"
#include "scatter/wedge_test.hpp"

namespace spbss {

// An Accumulator is where one kernel puts its sums for the current leaf.
struct Accumulator {
    Output sums;    // for each point of the leaf, the weighted sum over its neighbours
    double* totals; // the number of pairs with a weight, and the sum of the squared weights

    void clear() const { std::fill_n(sums.data, sums.rows * sums.stride, 0.0); }
};

// What is summed is a neighbour's row or, for differences, that less the target's. Subtracting
// before adding keeps a trend from drowning the differences in rounding error.
struct Targets {
    const SiteIndex& index;
    const SortedRows& data;
    const bool differences;
    Size leaf = 0;
    bool own_pairs = false; // whether the leaf's points pair with each other
    std::vector<NearLeaf> near = {};

    Size dimensions() const { return index.points().dimensions; }
    Size count() const { return index.size(leaf); }
    const double* axis(Size a) const { return index.points().axis(a) + index.begin(leaf); }
    const double* row(Size i) const { return data.row(index.begin(leaf) + i); }

    std::uint32_t full_mask(Size other) const { return ~0u >> (leaf_capacity - index.size(other)); }

    // Returns masks of the points of a near leaf whose squared distance to a target may lie in
    // (low, middle], and in (low, high].
    template <int Dim>
    std::array<std::uint32_t, 2> points_in_range(const NearLeaf& other, double low, double middle,
                                                 double high) const {
        const Size begin = index.begin(other.leaf), size = index.size(other.leaf);
        const std::uint32_t all = full_mask(other.leaf);
        if (other.min_squared > low && other.max_squared <= middle)
            return {all, all};
        const double *from = index.low(leaf), *to = index.high(leaf);
        const Vec edges[3] = {Vec::all(low * (1 - box_margin)), Vec::all(middle * (1 + box_margin)),
                              Vec::all(high * (1 + box_margin))};
        std::uint32_t within[3] = {};
        for (Size j = padded(size) - lanes; j >= 0; j -= lanes) {
            Vec min_squared = Vec::all(0), max_squared = min_squared;
            for (Size a = 0; a < (Dim ? Dim : dimensions()); ++a) {
                const Vec x = Vec::load(index.points().axis(a) + begin + j);
                add_box_distances(Vec::all(from[a]) - x, x - Vec::all(to[a]), min_squared,
                                  max_squared);
            }
            for (int e = 0; e < 3; ++e)
                within[e] =
                    within[e] << lanes | at_most(e == 0 ? max_squared : min_squared, edges[e]);
        }
        return {within[1] & ~within[0] & all, within[2] & ~within[0] & all};
    }

    // Returns a mask of the points of a near leaf that may lie within the wedge from a target. It
    // tests the lag from the centre of the targets' box, against a wedge that is wider by as much
    // as a move to a corner can gain.
    std::uint32_t points_in_wedge(const NearLeaf& other, Wedge wedge) const {
        const double *from = index.low(leaf), *to = index.high(leaf);
        const double half_x = (to[0] - from[0]) / 2, half_y = (to[1] - from[1]) / 2;
        double gain = 0;
        for (const double sine : {-wedge.sine, wedge.sine})
            gain = std::max(gain, half_x * std::abs(wedge.y * wedge.cosine + wedge.x * sine) +
                                      half_y * std::abs(wedge.x * wedge.cosine - wedge.y * sine));
        wedge.slack += gain + box_margin * std::sqrt(other.max_squared);
        const WedgeTest wider(wedge);
        const auto lag = [&](Size a, Size j, double half) {
            const Vec x = Vec::load(index.points().axis(a) + index.begin(other.leaf) + j);
            return x - Vec::all(from[a]) - Vec::all(half);
        };
        std::uint32_t inside = 0;
        for (Size j = padded(index.size(other.leaf)) - lanes; j >= 0; j -= lanes)
            inside = inside << lanes | wider.inside(lag(0, j, half_x), lag(1, j, half_y));
        return inside;
    }

    // Adds one axis to the least and greatest squared distance between boxes, given how far one
    // lies below and above the other.
    static void add_box_distances(Vec below, Vec above, Vec& min_squared, Vec& max_squared) {
        const Vec gap = max(max(below, above), Vec::all(0)), span = min(below, above);
        min_squared = mul_add(gap, gap, min_squared);
        max_squared = mul_add(span, span, max_squared);
    }
};

} // namespace spbss
