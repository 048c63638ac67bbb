#include "scatter/patches.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

namespace spbss {
namespace {

constexpr Size most_points = 4096;  // in a patch, whose tables should stay in the cache
constexpr Size few_points = 512;    // a patch of so few is not divided, however uneven it is
constexpr Size least_segment = 96;  // fewer points do not repay their strips
constexpr double wide_shell = 0.75; // from this width on, in sides of a leaf, strips are quicker

} // namespace

std::vector<ShellRun> runs_of(const std::vector<Shell>& shells) {
    std::vector<ShellRun> runs;
    for (Size s = 0; s < static_cast<Size>(shells.size()); ++s) {
        const Shell& shell = shells[s];
        if (s == 0 || runs.back().count == ShellRun::longest || shell.low != shells[s - 1].high ||
            !(shell.wedge == shells[s - 1].wedge))
            runs.push_back({s, 0, {shell.low}, 0, shell.wedge});
        ShellRun& run = runs.back();
        run.edges[++run.count] = shell.high;
        const auto radius = [&](int e) { return std::sqrt(std::max(run.edges[e], 0.0)); };
        run.width = (radius(run.count) - radius(0)) / run.count;
    }
    return runs;
}

Patches::Patches(const SiteIndex& index, const std::vector<Shell>& shells)
    : runs_(runs_of(shells)),
      wide_from_(index.n_leaves(), std::numeric_limits<double>::infinity()) {
    const std::vector<Id>& segments = index.points().segments;
    std::vector<double> sides(index.n_leaves());
    if (!shells.empty() && index.points().dimensions <= 3)
        for (std::size_t s = 0; s + 1 < segments.size(); ++s)
            if (index.begin(segments[s + 1]) - index.begin(segments[s]) >= least_segment)
                divide(index, segments[s], segments[s + 1], sides.data());
    least_ = *std::min_element(wide_from_.begin(), wide_from_.end());
    greatest_ = *std::max_element(wide_from_.begin(), wide_from_.end());
    const auto is_narrow = [&](const ShellRun& run) { return !is_wide_somewhere(run); };
    runs_.erase(std::remove_if(runs_.begin(), runs_.end(), is_narrow), runs_.end());
}

// Makes a patch of one node of the tree, or else divides its two children. A node is divided if it
// is too large, or so uneven that a shell is wide for its dense leaves only.
void Patches::divide(const SiteIndex& index, Size first, Size end, double* sides) {
    const Size count = index.begin(end) - index.begin(first), n_leaves = end - first;
    if (count <= most_points) {
        for (Size leaf = first; leaf < end; ++leaf)
            sides[leaf - first] = wide_shell * index.longest_side(leaf);
        std::sort(sides, sides + n_leaves);
        const double dense = sides[n_leaves / 4], sparse = sides[n_leaves * 7 / 8];
        const auto is_mixed = [&](const ShellRun& run) {
            return dense <= run.width && run.width < sparse;
        };
        if (count <= few_points || sparse <= 2 * dense ||
            std::none_of(runs_.begin(), runs_.end(), is_mixed)) {
            // The dense leaves hold most of the pairs, so they decide.
            std::fill_n(&wide_from_[first], n_leaves, dense);
            return list_.push_back({first, end});
        }
    }
    const std::uint8_t* const levels = index.points().levels.data();
    const Size middle = std::max_element(levels + first + 1, levels + end) - levels;
    divide(index, first, middle, sides);
    divide(index, middle, end, sides);
}

const Patches::Patch* Patches::from(Size leaf) const {
    const auto is_before = [&](const Patch& patch) { return patch.first < leaf; };
    return std::partition_point(list_.data(), list_.data() + list_.size(), is_before);
}

} // namespace spbss
