// Describes spatial kernels to the core.
//
// They are plain data, not a class hierarchy, so that the loops over pairs make no virtual call.
// All bounds are squared distances, which saves a square root for each pair. Python has already
// applied its rule for pairs that lie on an edge, so the core only compares.
#pragma once

#include <functional>
#include <optional>
#include <vector>

#include "base/runtime.hpp"

namespace spbss {

// A Shell has the weight 1 where low < squared distance <= high. A negative `low` admits coincident
// sites.
struct Shell {
    double low, high;
};

// A ShellRun is a few adjacent shells, which one pass over the distances serves.
struct ShellRun {
    static constexpr int longest = 4;
    Size first; // the index of its first shell in KernelSet::shells
    int count;
    double edges[longest + 1];
    double width; // the mean, as a distance
};

// A Wedge holds the lags within an angle of a line through the origin, or within `slack` of that
// double wedge.
struct Wedge {
    double x, y; // the line's unit vector
    double sine, cosine, slack;
};

// Writes one weight for each of `count` lag vectors. Several threads may call it at once.
using WeightFunction =
    std::function<void(const double* lags, Size count, Size dimensions, double* weights)>;

// A WeightedKernel is a shell, cut to a wedge, with the weight exp(-decay h^2) or that of a
// function.
struct WeightedKernel {
    Shell shell;
    double decay = 0;
    std::optional<Wedge> wedge;
    WeightFunction function;
};

struct KernelSet {
    std::vector<Shell> shells; // ascending and disjoint
    std::vector<WeightedKernel> weighted;

    // If positive, the sites lie on a sphere about the origin. Shells then bound the chord, h is
    // the arc, and a lag is (east, north) at the middle of the arc.
    double sphere_radius = 0;

    Size size() const { return static_cast<Size>(shells.size() + weighted.size()); }
};

} // namespace spbss
