#include "search/sampling.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <numeric>
#include <utility>

#include "base/bits.hpp"
#include "base/simd.hpp"

namespace spbss {
namespace {

constexpr double infinity = std::numeric_limits<double>::infinity();
constexpr Size task_size = 64;

using Site = std::pair<double, Size>; // squared distance, position

// Finds the leaves around one site after another. Sites of one leaf can share a search.
class LeafSearch {
  public:
    explicit LeafSearch(const SiteIndex& index) : index_(index), points_(index.points()) {}

    // Returns leaves that hold every site within `reach` of those in `leaf`, itself among them.
    const std::vector<NearLeaf>& leaves(Size leaf, double reach) {
        if (leaf != leaf_ || reach != reach_) {
            candidates_.clear();
            index_.search(leaf, leaf + 1, index_.segment(leaf), 0, reach, candidates_);
            index_.filter_by_box(candidates_, leaf, 0, reach, near_);
            near_.push_back({static_cast<Id>(leaf), 0, infinity});
            leaf_ = leaf;
            reach_ = reach;
        }
        return near_;
    }

    // A leaf whose sites all coincide counts as one site.
    Size n_distinct(Size leaf) const { return index_.radius(leaf) > 0 ? index_.size(leaf) : 1; }

    // Writes the squared distances from a site to `count` sites in a row.
    void squared_distances(Size position, Size first, Size count, double* squared) const {
        std::fill_n(squared, count, 0.0);
        for (Size a = 0; a < points_.dimensions; ++a) {
            const double *const x = points_.axis(a) + first, at = points_.axis(a)[position];
            for (Size j = 0; j < count; ++j)
                squared[j] += (at - x[j]) * (at - x[j]);
        }
    }

  private:
    const SiteIndex& index_;
    const SortedPoints& points_;
    std::vector<Id> candidates_;
    std::vector<NearLeaf> near_;
    Size leaf_ = -1;
    double reach_ = 0;
};

// Finds the nearest locations of one site after another.
class NearestLocations {
  public:
    NearestLocations(const SiteIndex& index, double tolerance)
        : index_(index), search_(index), tolerance_(tolerance) {}

    void find(Size position, Size count, double* out, Job& job) {
        const Size leaf = index_.leaf_at(position), segment = index_.segment(leaf);
        const auto& segments = index_.points().segments;
        // The last site's reach is a good guess, unless this one lies in a cluster.
        for (reach_ = std::min(reach_, 8 * index_.radius(leaf));; job.checkpoint()) {
            if (leaf != gathered_leaf_ || reach_ > gathered_reach_)
                gather(leaf);
            const bool seen_all = n_gathered_leaves_ == segments[segment + 1] - segments[segment];
            sort_by_distance(position, reach_ * reach_);
            Size n_kept = keep_distinct(count, out);
            if (n_kept < count && seen_all) {
                sort_by_distance(position, infinity);
                n_kept = keep_distinct(count, out);
            }
            std::fill(out + n_kept, out + count, infinity);
            if (n_kept == count || seen_all) {
                if (out[count - 1] > reach_ || out[count - 1] < reach_ / 1.25)
                    reach_ = 1.15 * out[count - 1];
                return;
            }
            const double growth = n_kept == 0 ? 4 : 1.5; // at a station, the next may be far off
            reach_ = std::max({growth * reach_, index_.radius(leaf), tolerance_ * 1e3, 1e-150});
        }
    }

  private:
    // Copies the sites near a leaf into whole blocks. NaN fills the last, and is in no range.
    void gather(Size leaf) {
        const std::vector<NearLeaf>& near = search_.leaves(leaf, reach_);
        gathered_leaf_ = leaf;
        gathered_reach_ = reach_;
        n_gathered_leaves_ = near.size();
        room_ = static_cast<Size>(near.size() + 1) * leaf_capacity;
        const SortedPoints& points = index_.points();
        if (room_ > static_cast<Size>(squared_.size())) {
            axes_.resize(points.dimensions * room_);
            squared_.resize(room_);
            positions_.resize(room_);
            places_.resize(room_);
        }
        Size count = 0;
        for (const NearLeaf& other : near) {
            const Size first = index_.begin(other.leaf), size = search_.n_distinct(other.leaf);
            append_positions(&positions_[count], ~0u, first);
            for (Size a = 0; a < points.dimensions; ++a) {
                const double* const from = points.axis(a) + first;
                double* const to = &axes_[a * room_ + count];
                for (Size j = 0; j < size; j += lanes)
                    Vec::load(from + j).store(to + j);
            }
            count += size;
        }
        n_gathered_ = count;
        for (Size a = 0; a < points.dimensions; ++a)
            std::fill_n(&axes_[a * room_ + count], leaf_capacity,
                        std::numeric_limits<double>::quiet_NaN());
    }

    // Lists the gathered sites up to a squared distance, but for those at the site's own location.
    Size list_in_range(Size position, double limit) {
        constexpr Size vectors = leaf_capacity / lanes;
        const Vec least = Vec::all(tolerance_ * tolerance_), most = Vec::all(limit);
        Id* end = places_.data();
        for (Size first = 0; first < n_gathered_; first += leaf_capacity) {
            Vec totals[vectors];
            std::fill_n(totals, vectors, Vec::all(0));
            for (Size a = 0; a < index_.points().dimensions; ++a) {
                const Vec at = Vec::all(index_.points().axis(a)[position]);
                for (Size v = 0; v < vectors; ++v) {
                    const Vec lag = at - Vec::load(&axes_[a * room_ + first + v * lanes]);
                    totals[v] = mul_add(lag, lag, totals[v]);
                }
            }
            std::uint32_t in_range = 0;
            for (Size v = 0; v < vectors; ++v) {
                totals[v].store(&squared_[first + v * lanes]);
                in_range |= (at_most(totals[v], most) & ~at_most(totals[v], least)) << v * lanes;
            }
            end = append_positions(end, in_range, first);
        }
        return end - places_.data();
    }

    // Sorts the other sites up to a squared distance. A bucket sort leaves little for the insertion
    // sort that follows.
    void sort_by_distance(Size position, double limit) {
        const Size count = list_in_range(position, limit);
        constexpr int bins = 128;
        const double scale = limit > 1e-290 ? (bins - 1) / limit : 0;
        Id starts[bins] = {}, fullest = 0, total = 0;
        for (Size i = 0; i < count; ++i)
            ++starts[static_cast<int>(squared_[places_[i]] * scale)];
        for (Id& start : starts) {
            fullest = std::max(fullest, start);
            total += std::exchange(start, total);
        }
        sorted_.resize(count);
        for (Size i = 0; i < count; ++i) {
            const double squared = squared_[places_[i]];
            sorted_[starts[static_cast<int>(squared * scale)]++] = {squared,
                                                                    positions_[places_[i]]};
        }
        if (fullest > 32)
            return std::sort(sorted_.begin(), sorted_.end());
        for (std::size_t i = 1; i < sorted_.size(); ++i)
            for (std::size_t j = i; j > 0 && sorted_[j].first < sorted_[j - 1].first; --j)
                std::swap(sorted_[j], sorted_[j - 1]);
    }

    // Writes up to `count` distances, each location's once, and returns how many.
    Size keep_distinct(Size count, double* out) {
        Size kept = 0;
        for (std::size_t i = 0; i < sorted_.size() && kept < count; ++i) {
            const auto [squared, position] = sorted_[i];
            const double distance = std::sqrt(squared);
            // Copies of one location are about equally far away.
            const double nearest_copy = distance * (1 - 1e-14) - 2 * tolerance_;
            double apart = infinity;
            for (Size k = kept - 1;
                 k >= 0 && out[k] >= nearest_copy && apart > tolerance_ * tolerance_; --k)
                search_.squared_distances(position, sorted_[k].second, 1, &apart);
            if (apart > tolerance_ * tolerance_) {
                sorted_[kept] = sorted_[i];
                out[kept++] = distance;
            }
        }
        return kept;
    }

    const SiteIndex& index_;
    LeafSearch search_;
    const double tolerance_;
    double reach_ = 0;
    Size gathered_leaf_ = -1, n_gathered_ = 0;
    Size room_ = 0; // for each axis in axes_
    double gathered_reach_ = 0;
    std::size_t n_gathered_leaves_ = 0;
    std::vector<Id> positions_; // of the gathered sites, in the index
    std::vector<double> axes_, squared_;
    std::vector<Id> places_; // of those that are in range
    std::vector<Site> sorted_;
};

// Returns whether two positions in the index hold the very same location, in one segment.
bool coincide(const SiteIndex& index, Size first, Size second) {
    for (Size a = 0; a < index.points().dimensions; ++a)
        if (index.points().axis(a)[first] != index.points().axis(a)[second])
            return false;
    return index.segment(index.leaf_at(first)) == index.segment(index.leaf_at(second));
}

} // namespace

double mean_neighbors(const SiteIndex& index, double reach, bool each_copy, Size n_samples,
                      Job& job) {
    n_samples = std::min(index.points().count, n_samples);
    std::atomic<Size> total{0};
    job.for_ranges(n_samples, task_size, [&](Size begin, Size end, int) {
        LeafSearch search(index);
        for (Size sample = begin; sample < end; ++sample) {
            job.checkpoint();
            const Size position = index.sample_position(sample, n_samples);
            Size inside = 0;
            for (const NearLeaf& other : search.leaves(index.leaf_at(position), reach)) {
                const Size count = search.n_distinct(other.leaf);
                const Size copies = each_copy ? index.size(other.leaf) / count : 1;
                double squared[leaf_capacity];
                if (other.max_squared <= reach * reach) {
                    inside += copies * count;
                    continue;
                }
                search.squared_distances(position, index.begin(other.leaf), count, squared);
                inside += copies * std::count_if(squared, squared + count, [&](double each) {
                              return each <= reach * reach;
                          });
            }
            total += inside - 1;
        }
    });
    return static_cast<double>(total) / static_cast<double>(n_samples);
}

void sample_distances(const SiteIndex& index, double tolerance, const std::vector<Size>& ranks,
                      Output distances, Job& job) {
    const Size count = 1 + *std::max_element(ranks.begin(), ranks.end());
    job.for_ranges(distances.columns, task_size, [&](Size begin, Size end, int) {
        NearestLocations nearest(index, tolerance);
        std::vector<double> found(count);
        Size searched = -1;
        for (Size sample = begin; sample < end; ++sample) {
            // The rows of a crowded station follow each other, and one search serves them all.
            const Size position = index.sample_position(sample, distances.columns);
            if (searched < 0 || !coincide(index, position, searched))
                nearest.find(searched = position, count, found.data(), job);
            for (Size k = 0; k < distances.rows; ++k)
                distances.row(k)[sample] = found[ranks[k]];
        }
    });
}

} // namespace spbss
