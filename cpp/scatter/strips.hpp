// Sorts one patch of points into thin strips, and tabulates sums of their rows.
//
// A strip runs along axis 0 of the patch's own frame, and in three dimensions it is a column. Its
// points are in order along that axis, in "quads" of four. Two tables then give any sum that a
// convex region needs:
//
//   - prefix sums over the quads of a strip, for the stretch that lies well inside the region;
//   - the sums of all 16 subsets of each quad, for the ends of that stretch. The four bits of a
//     vector comparison select a row, as in the method of the Four Russians.
//
// Each row ends in a 1, so the same sums count the points. Sums restart with each strip, and for
// differences the rows are taken less the patch's first, so a trend costs no precision.
#pragma once

#include <vector>

#include "base/simd.hpp"
#include "scatter/kernels.hpp"
#include "scatter/sorted_rows.hpp"

namespace spbss {

using Point = std::array<double, 3>; // absent axes are 0

struct Box {
    Point low, high;

    static Box empty();
    void include(const Point& point) {
        for (int a = 0; a < 3; ++a) {
            low[a] = std::min(low[a], point[a]);
            high[a] = std::max(high[a], point[a]);
        }
    }
    double side(int a) const { return high[a] - low[a]; }
};

// A Frame is a set of orthonormal axes, with an origin in the patch.
struct Frame {
    Point origin;
    std::array<Point, 3> axes;

    Point place(const Point& site) const {
        const Point lag{site[0] - origin[0], site[1] - origin[1], site[2] - origin[2]};
        const auto along = [&](const Point& e) {
            return e[0] * lag[0] + e[1] * lag[1] + e[2] * lag[2];
        };
        return {along(axes[0]), along(axes[1]), along(axes[2])};
    }
};

inline Point site_at(const SortedPoints& points, Size position) {
    const auto axis = [&](Size a) { return a < points.dimensions ? points.axis(a)[position] : 0; };
    return {axis(0), axis(1), axis(2)};
}

// Each thread needs one of its own, which it fills again for each patch.
class Strips {
  public:
    static constexpr Size subsets = 1 << lanes;

    // Quads are tested this many at a time, so that few loops end unexpectedly. Each strip is
    // followed by enough empty quads for that.
    static constexpr Size burst = 3;

    // Wide rows are tabulated in panels of this many vectors.
    static constexpr int panel = registers >= 16 ? 6 : 4;

    struct Strip {
        Box box;            // in the frame
        Size begin, end;    // its slots; `begin` is the first of a quad
        const Id* buckets;  // the first slot at or after each bucket
        const double* sums; // row q is the sum of the strip's quads before quad q of the patch
    };

    Strips(const SortedPoints& points, const SortedRows& data, bool on_sphere, bool differences);

    // Takes the points from position `begin` to `end`. With a wedge, the strips cross its line,
    // which becomes axis 1.
    void fill(Size begin, Size end, const std::optional<Wedge>& wedge);

    const std::vector<Strip>& list() const { return strips_; }
    const Frame& frame() const { return frame_; }
    const Box& box() const { return box_; }

    Size stride() const { return origin_.stride; }            // of a row with its count
    const double* origin() const { return origin_.data; }     // what was taken from each row
    const Id* positions() const { return positions_.data(); } // in the index, by slot

    // Holds, for each quad, its coordinates as given, axis by axis. Unused slots are NaN.
    const double* sites() const { return sites_.data(); }
    Size n_axes() const { return std::max<Size>(points_.dimensions, 2); }

    // In the panel that begins at a column, row `subsets * q + mask` is the sum of those points of
    // quad q that are in the mask.
    double* subset_sums(Size column) const {
        return subset_sums_.data() + column * capacity_ * subsets;
    }

    // The whole part of the result is the bucket of each coordinate on axis 0. The first and last
    // buckets are empty, and stand for all that lies outside the patch.
    Vec bucket(Vec x) const {
        const Vec unlimited = mul_add(x - Vec::all(box_.low[0]), Vec::all(scale_), Vec::all(1));
        return min(max(unlimited, Vec::all(0)), Vec::all(static_cast<double>(n_buckets_ - 1)));
    }

  private:
    Frame choose_frame(Size begin, Size end, const std::optional<Wedge>& wedge) const;
    double strip_height(Size count, bool directed) const;
    void sort(Size begin, Size end, bool directed);
    void tabulate();

    const SortedPoints& points_;
    const SortedRows& data_;
    const bool on_sphere_, differences_;
    Frame frame_{};
    Box box_{};
    double scale_ = 0;
    Size n_buckets_ = 0;
    Matrix origin_;
    std::vector<Strip> strips_;
    std::vector<Point> places_;
    std::vector<Id> keys_, buckets_, positions_;
    std::vector<double> sites_;
    Size capacity_ = 0; // of the tables, in quads
    Buffer<double> subset_sums_, prefix_sums_;
};

} // namespace spbss
