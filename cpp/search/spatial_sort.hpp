// Puts points in an order that keeps neighbours together, and cuts it into compact leaves.
//
// All later work is on leaves of up to 32 points, so that a 32-bit mask can stand for any subset of
// one, and a leaf's data are contiguous. The coordinates are stored as a structure of arrays, so
// that one vector load gives an axis of four points. A "position" is an index into the sorted
// order, and a "row" is an index into the input.
#pragma once

#include <vector>

#include "base/dense.hpp"

namespace spbss {

constexpr Size leaf_capacity = 32;

struct SortedPoints {
    Size count, dimensions;
    Size stride;              // from one axis to the next; a vector can be read at any point
    Buffer<double> axes;      // coordinates, axis by axis
    Buffer<Id> order;         // the input row at each position
    std::vector<Id> leaves;   // leaf l holds positions leaves[l] .. leaves[l + 1]
    std::vector<Id> segments; // segment s holds leaves segments[s] .. segments[s + 1]
    // The smallest node of the tree that holds leaves l - 1 and l has at most 2^levels[l] points.
    std::vector<std::uint8_t> levels;
    double* axis(Size a) const { return axes.data() + a * stride; }
};

// The leaves are those of a k-d tree that halves the longest side, but a counting sort does
// several levels at a time. Points of different segments never share a leaf; `segment` may be
// null if there is one. The order does not depend on the number of threads.
SortedPoints spatial_sort(Input coords, const std::int64_t* segment, Size n_segments, Job& job);

} // namespace spbss
