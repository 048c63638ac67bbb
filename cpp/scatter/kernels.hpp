// Describes spatial kernels to the core.
//
// They are plain data, not a class hierarchy, so that the loops over pairs make no virtual call.
// All bounds are squared distances, which saves a square root for each pair. Python has already
// applied its rule for pairs that lie on an edge, so the core only compares.
#pragma once

#include <functional>
#include <optional>
#include <tuple>
#include <vector>

#include "base/runtime.hpp"

namespace spbss {

// A Wedge holds the lags within an angle of a line through the origin, or within `slack` of that
// double wedge.
struct Wedge {
    double x, y; // the line's unit vector
    double sine, cosine, slack;

    bool operator==(const Wedge& other) const {
        return std::tie(x, y, sine, cosine, slack) ==
               std::tie(other.x, other.y, other.sine, other.cosine, other.slack);
    }
};

// A Shell has the weight 1 where low < squared distance <= high, and within its wedge if it has
// one. A negative `low` admits coincident sites.
struct Shell {
    double low, high;
    std::optional<Wedge> wedge;
};

// A ShellRun is a few adjacent shells of one wedge, which one pass over the distances serves.
struct ShellRun {
    static constexpr int longest = 4;
    Size first; // the index of its first shell in KernelSet::shells
    int count;
    double edges[longest + 1];
    double width; // the mean, as a distance
    std::optional<Wedge> wedge;
};

// Writes one weight for each of `count` lag vectors. Several threads may call it at once.
using WeightFunction =
    std::function<void(const double* lags, Size count, Size dimensions, double* weights)>;

// A WeightedKernel is a shell with the weight exp(-decay h^2), or with that of a function.
struct WeightedKernel {
    Shell shell;
    double decay = 0;
    WeightFunction function;
};

struct KernelSet {
    std::vector<Shell> shells; // those of one wedge are consecutive, ascending and disjoint
    std::vector<WeightedKernel> weighted;

    // If positive, the sites lie on a sphere about the origin. Shells then bound the chord, h is
    // the arc, and a lag is (east, north) at the middle of the arc. Only weighted kernels may
    // then have a wedge.
    double sphere_radius = 0;

    Size size() const { return static_cast<Size>(shells.size() + weighted.size()); }
};

} // namespace spbss
