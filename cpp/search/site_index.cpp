#include "search/site_index.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <numeric>

#include "search/kd_tree.hpp"

namespace spbss {
namespace {

constexpr Size scan_limit = 24;
constexpr Size tier_limit = 1 << 13; // so that the trees of a large segment are built in parallel
constexpr Size tiers_wanted = 4;
constexpr double infinity = std::numeric_limits<double>::infinity();

} // namespace

SiteIndex::SiteIndex(Input coords, const std::int64_t* segment, Size n_segments, Job& job)
    : points_(spatial_sort(coords, segment, n_segments, job)) {
    measure_leaves(job);
    build_tiers(job);
}

SiteIndex::~SiteIndex() = default;

void SiteIndex::measure_leaves(Job& job) {
    const Size d = points_.dimensions;
    boxes_.resize(2 * d * n_leaves());
    radii_.resize(n_leaves());
    job.for_ranges(n_leaves(), 1024, [&](Size first, Size last, int) {
        for (Size leaf = first; leaf < last; ++leaf) {
            double squared = 0, largest = 0;
            for (Size a = 0; a < d; ++a) {
                const double* x = points_.axis(a) + begin(leaf);
                double least = x[0], most = x[0];
                for (Size i = 1; i < size(leaf); ++i) {
                    least = std::min(least, x[i]);
                    most = std::max(most, x[i]);
                }
                boxes_[2 * d * leaf + a] = least;
                boxes_[2 * d * leaf + d + a] = most;
                squared += (most - least) * (most - least);
                largest += std::abs(most);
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

    slot_.resize(n_leaves());
    centres_.resize(d * n_leaves());
    job.for_each(static_cast<Size>(tiers_.size()), [&](Size t, int) {
        Tier& tier = tiers_[t];
        for (Size slot = tier.begin; slot < tier.end; ++slot) {
            const Id leaf = members_[slot];
            slot_[leaf] = static_cast<Id>(slot);
            for (Size a = 0; a < d; ++a)
                centres_[slot * d + a] = (low(leaf)[a] + high(leaf)[a]) / 2;
        }
        if (tier.end - tier.begin > scan_limit)
            tier.tree = std::make_unique<KdTree>(
                Input{&centres_[tier.begin * d], tier.end - tier.begin, d, d});
    });
}

void SiteIndex::bounds(double* least, double* most) const {
    for (Size a = 0; a < points_.dimensions; ++a) {
        least[a] = infinity;
        most[a] = -infinity;
        for (Size leaf = 0; leaf < n_leaves(); ++leaf) {
            least[a] = std::min(least[a], low(leaf)[a]);
            most[a] = std::max(most[a], high(leaf)[a]);
        }
    }
}

void SiteIndex::near(Size leaf, Size in_segment, Size first, double reach,
                     std::vector<NearLeaf>& found) const {
    const Size d = points_.dimensions;
    const double *from = low(leaf), *to = high(leaf);
    for (Size t = first_tier_[in_segment]; t < first_tier_[in_segment + 1]; ++t) {
        const Tier& tier = tiers_[t];
        if (Size{members_[tier.end - 1]} < first)
            continue;
        const auto visit = [&](Size member) {
            const Id other = members_[tier.begin + member];
            if (Size{other} < first || Size{other} == leaf)
                return;
            double least = 0, most = 0;
            for (Size a = 0; a < d; ++a) {
                const double gap =
                    std::max(std::max(low(other)[a] - to[a], from[a] - high(other)[a]), 0.0);
                const double span = std::max(high(other)[a] - from[a], to[a] - low(other)[a]);
                least += gap * gap;
                most += span * span;
            }
            if (least * (1 - box_margin) <= reach * reach)
                found.push_back({other, least * (1 - box_margin), most * (1 + box_margin)});
        };
        if (tier.tree)
            tier.tree->within(&centres_[slot_[leaf] * d], reach + radii_[leaf] + tier.radius,
                              visit);
        else
            for (Size member = 0; member < tier.end - tier.begin; ++member)
                visit(member);
    }
}

Size SiteIndex::sample_position(Size sample, Size n_samples) const {
    return (2 * sample + 1) * points_.count / (2 * n_samples);
}

Size SiteIndex::leaf_at(Size position) const {
    const auto& starts = points_.leaves;
    return std::upper_bound(starts.begin(), starts.end(), position) - starts.begin() - 1;
}

double SiteIndex::squared_distance(Size i, Size j) const {
    double squared = 0;
    for (Size a = 0; a < points_.dimensions; ++a) {
        const double step = points_.axis(a)[i] - points_.axis(a)[j];
        squared += step * step;
    }
    return squared;
}

// Calls visit(first position, count, whether all are surely in reach) for each leaf that may hold
// sites within `reach` of the given one.
template <class Visit> void SiteIndex::visit_sites(Size position, double reach, Visit visit) const {
    const Size leaf = leaf_at(position);
    std::vector<NearLeaf> found{{static_cast<Id>(leaf), 0, infinity}};
    near(leaf, segment(leaf), 0, reach, found);
    for (const NearLeaf& other : found)
        visit(begin(other.leaf), radii_[other.leaf] > 0 ? size(other.leaf) : 1,
              other.most <= reach * reach);
}

double SiteIndex::mean_neighbors(double reach, Job& job) const {
    const Size n_samples = std::min<Size>(points_.count, 256);
    std::atomic<Size> total{0};
    job.for_each(n_samples, [&](Size sample, int) {
        const Size i = sample_position(sample, n_samples);
        Size inside = 0;
        visit_sites(i, reach, [&](Size first, Size count, bool all) {
            if (all)
                inside += count;
            else
                for (Size j = first; j < first + count; ++j)
                    inside += squared_distance(i, j) <= reach * reach;
        });
        total += inside - 1;
    });
    return static_cast<double>(total) / static_cast<double>(n_samples);
}

void SiteIndex::sample_distances(double slack, Output distances, Job& job) const {
    job.for_each(distances.rows, [&](Size sample, int) {
        const Size i = sample_position(sample, distances.rows), leaf = leaf_at(i);
        const Size s = segment(leaf), n_in_segment = points_.segments[s + 1] - points_.segments[s];
        double* const out = distances.row(sample);
        std::vector<std::pair<double, Size>> sites;
        std::vector<Size> kept;
        for (double reach = radii_[leaf];;) {
            sites.clear();
            Size n_seen = 0;
            visit_sites(i, reach, [&](Size first, Size count, bool) {
                ++n_seen;
                for (Size j = first; j < first + count; ++j)
                    if (const double squared = squared_distance(i, j); squared > slack * slack)
                        sites.emplace_back(squared, j);
            });
            const bool seen_all = n_seen == n_in_segment;
            const auto later = std::greater<std::pair<double, Size>>();
            std::make_heap(sites.begin(), sites.end(), later);
            kept.clear();
            for (auto end = sites.end(); end != sites.begin(); --end) {
                std::pop_heap(sites.begin(), end, later);
                const Size j = end[-1].second;
                const auto same = [&](Size k) { return squared_distance(j, k) <= slack * slack; };
                if (std::any_of(kept.rbegin(), kept.rend(), same))
                    continue;
                out[kept.size()] = std::sqrt(end[-1].first);
                kept.push_back(j);
                if (static_cast<Size>(kept.size()) == distances.columns)
                    break;
            }
            std::fill(out + kept.size(), out + distances.columns, infinity);
            const double farthest = out[distances.columns - 1];
            if (seen_all || farthest <= reach)
                return;
            job.checkpoint();
            reach = std::min(farthest, std::max({2 * reach, slack * 1e3, 1e-150}));
        }
    });
}

} // namespace spbss
