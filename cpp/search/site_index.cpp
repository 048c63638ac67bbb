#include "search/site_index.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <numeric>

#include "search/kd_tree.hpp"

namespace spbss {
namespace {

constexpr Size scan_limit = 24;      // a tier of so few leaves gets no tree
constexpr Size tier_limit = 1 << 13; // so that the trees of a large segment are built in parallel
constexpr Size tiers_wanted = 4;
constexpr Size longest_run = 16;
constexpr double run_width = 1.5; // its radius, in reaches from its narrowest leaf's centre
constexpr double infinity = std::numeric_limits<double>::infinity();

} // namespace

SiteIndex::SiteIndex(Input coords, const std::int64_t* segment, Size n_segments, Job& job)
    : points_(spatial_sort(coords, segment, n_segments, job)) {
    compute_boxes(job);
    build_tiers(job);
}

SiteIndex::~SiteIndex() = default;

void SiteIndex::compute_boxes(Job& job) {
    const Size d = points_.dimensions;
    boxes_.resize(2 * d * n_leaves());
    radii_.resize(n_leaves());
    job.for_ranges(n_leaves(), 1024, [&](Size first, Size last, int) {
        for (Size leaf = first; leaf < last; ++leaf) {
            SPBSS_ASSERT(0 < size(leaf) && size(leaf) <= leaf_capacity);
            double squared = 0, largest = 0;
            for (Size a = 0; a < d; ++a) {
                const double* x = points_.axis(a) + begin(leaf);
                double lower = x[0], upper = x[0];
                for (Size i = 1; i < size(leaf); ++i) {
                    lower = std::min(lower, x[i]);
                    upper = std::max(upper, x[i]);
                }
                boxes_[2 * d * leaf + a] = lower;
                boxes_[2 * d * leaf + d + a] = upper;
                squared += (upper - lower) * (upper - lower);
                largest += std::abs(upper);
            }
            // The second term covers the rounding of the centre.
            radii_[leaf] = squared > 0 ? std::sqrt(squared) / 2 + largest * 1e-15 : 0;
        }
    });
}

void SiteIndex::build_tiers(Job& job) {
    const Size d = points_.dimensions;
    members_.resize(n_leaves());
    std::iota(members_.begin(), members_.end(), Id{0});
    for (Size s = 0; s < n_segments(); ++s) {
        first_tier_.push_back(static_cast<Size>(tiers_.size()));
        const auto end = members_.begin() + points_.segments[s + 1];
        segment_.resize(points_.segments[s + 1], static_cast<Id>(s));
        for (auto first = members_.begin() + points_.segments[s]; first != end;) {
            double radius = 0;
            for (auto it = first; it != end; ++it)
                radius = std::max(radius, radii_[*it]);
            const auto similar = [&](Id leaf) { return radii_[leaf] >= radius / 4; };
            const auto last =
                end - first <= scan_limit ? end : std::stable_partition(first, end, similar);
            const Size step = std::max(tier_limit, ceil_div(last - first, tiers_wanted));
            while (first != last) {
                const Size at = first - members_.begin(), count = std::min(step, last - first);
                tiers_.push_back({at, at + count, radius, nullptr});
                first += count;
            }
        }
    }
    first_tier_.push_back(static_cast<Size>(tiers_.size()));

    centres_.resize(d * n_leaves());
    job.for_each(static_cast<Size>(tiers_.size()), [&](Size t, int) {
        Tier& tier = tiers_[t];
        for (Size slot = tier.begin; slot < tier.end; ++slot) {
            const Id leaf = members_[slot];
            for (Size a = 0; a < d; ++a)
                centres_[slot * d + a] = (low(leaf)[a] + high(leaf)[a]) / 2;
        }
        if (tier.end - tier.begin > scan_limit)
            tier.tree = std::make_unique<KdTree>(
                Input{&centres_[tier.begin * d], tier.end - tier.begin, d, d});
    });
}

double SiteIndex::longest_side(Size leaf) const {
    double side = 0;
    for (Size a = 0; a < points_.dimensions; ++a)
        side = std::max(side, high(leaf)[a] - low(leaf)[a]);
    return side;
}

void SiteIndex::bounds(double* lower, double* upper) const {
    for (Size a = 0; a < points_.dimensions; ++a) {
        lower[a] = infinity;
        upper[a] = -infinity;
        for (Size leaf = 0; leaf < n_leaves(); ++leaf) {
            lower[a] = std::min(lower[a], low(leaf)[a]);
            upper[a] = std::max(upper[a], high(leaf)[a]);
        }
    }
}

// Returns half the diagonal of the box around some leaves, and writes its centre.
double SiteIndex::bounding_sphere(Size first, Size last, double* centre) const {
    double squared = 0, largest = 0;
    for (Size a = 0; a < points_.dimensions; ++a) {
        double lower = infinity, upper = -infinity;
        for (Size leaf = first; leaf < last; ++leaf) {
            lower = std::min(lower, low(leaf)[a]);
            upper = std::max(upper, high(leaf)[a]);
        }
        centre[a] = (lower + upper) / 2;
        squared += (upper - lower) * (upper - lower);
        largest += std::abs(upper);
    }
    return std::sqrt(squared) / 2 + largest * 1e-15;
}

Size SiteIndex::run_end(Size leaf, Size end, double reach) const {
    end = std::min({end, leaf + longest_run, Size{points_.segments[segment(leaf) + 1]}});
    double narrowest = radii_[leaf];
    std::vector<double> box(low(leaf), low(leaf) + 2 * points_.dimensions);
    for (Size next = leaf + 1; next < end; ++next) {
        double squared = 0;
        for (Size a = 0, d = points_.dimensions; a < d; ++a) {
            box[a] = std::min(box[a], low(next)[a]);
            box[d + a] = std::max(box[d + a], high(next)[a]);
            squared += (box[d + a] - box[a]) * (box[d + a] - box[a]);
        }
        narrowest = std::min(narrowest, radii_[next]);
        if (std::sqrt(squared) / 2 > run_width * (reach + narrowest))
            return next;
    }
    return end;
}

void SiteIndex::search(Size run_begin, Size run_end, Size in_segment, Size first, double reach,
                       std::vector<Id>& candidates) const {
    std::vector<double> centre(points_.dimensions);
    const double radius = bounding_sphere(run_begin, run_end, centre.data());
    for (Size t = first_tier_[in_segment]; t < first_tier_[in_segment + 1]; ++t) {
        const Tier& tier = tiers_[t];
        if (Size{members_[tier.end - 1]} < first)
            continue;
        const auto visit = [&](Size member) {
            if (const Id other = members_[tier.begin + member]; Size{other} >= first)
                candidates.push_back(other);
        };
        if (tier.tree)
            tier.tree->within(centre.data(), reach + radius + tier.radius, visit);
        else
            for (Size member = 0; member < tier.end - tier.begin; ++member)
                visit(member);
    }
}

void SiteIndex::filter_by_box(const std::vector<Id>& candidates, Size leaf, Size first,
                              double reach, std::vector<NearLeaf>& near) const {
    near.resize(candidates.size());
    NearLeaf* next = near.data();
    with_constant<3>(points_.dimensions, [&](auto dim) {
        const Size d = constant<decltype(dim)> ? constant<decltype(dim)> : points_.dimensions;
        const double *const boxes = boxes_.data(), *const own = low(leaf);
        for (const Id other : candidates) {
            const double* const box = boxes + 2 * d * other;
            double lower = 0, upper = 0;
            for (Size a = 0; a < d; ++a) {
                const double below = box[a] - own[d + a], above = own[a] - box[d + a];
                const double gap = std::max(below, above), span = std::min(below, above);
                lower += gap * (gap + std::abs(gap)) / 2; // no branch, and 0 if the boxes overlap
                upper += span * span;
            }
            *next = {other, lower * (1 - box_margin), upper * (1 + box_margin)};
            next += (next->min_squared <= reach * reach) & (Size{other} >= first) &
                    (Size{other} != leaf);
        }
    });
    near.resize(next - near.data());
}

Size SiteIndex::sample_position(Size sample, Size n_samples) const {
    return (2 * sample + 1) * points_.count / (2 * n_samples);
}

Size SiteIndex::leaf_at(Size position) const {
    const auto& starts = points_.leaves;
    return std::upper_bound(starts.begin(), starts.end(), position) - starts.begin() - 1;
}

} // namespace spbss
