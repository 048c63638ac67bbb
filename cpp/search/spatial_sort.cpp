#include "search/spatial_sort.hpp"

#include <algorithm>
#include <limits>
#include <numeric>
#include <utility>

#include "base/simd.hpp"

namespace spbss {
namespace {

constexpr Size chunk_size = 1 << 15; // a longer range is shared among the threads
constexpr int shared_bits = 7, private_bits = 11;

struct Range {
    Size begin, end;
    Size size() const { return end - begin; }
};

// Returns the least level at which a node can hold so many points.
std::uint8_t level_of(Size count) {
    std::uint8_t level = 0;
    while (Size{1} << level < count)
        ++level;
    return level;
}

// Widens [low, high] to hold x[begin..end).
void extend_bounds(const double* x, Range range, double& low, double& high) {
    Vec lows = Vec::all(low), highs = Vec::all(high);
    Size i = range.begin;
    for (; i + lanes <= range.end; i += lanes) {
        lows = min(lows, Vec::load(x + i));
        highs = max(highs, Vec::load(x + i));
    }
    double ends[2 * lanes];
    lows.store(ends);
    highs.store(ends + lanes);
    low = *std::min_element(ends, ends + lanes);
    high = *std::max_element(ends + lanes, ends + 2 * lanes);
    for (; i < range.end; ++i) {
        low = std::min(low, x[i]);
        high = std::max(high, x[i]);
    }
}

// Cells are the grid that results from halving the longest side of a box `bits` times. The number
// of a cell interleaves the bits of its axes in the order of the halvings, as a Morton code does.
class Cells {
  public:
    Cells(const double* low, const double* high, Size dimensions, int bits) {
        std::vector<double> side(dimensions);
        for (Size a = 0; a < dimensions; ++a) {
            side[a] = high[a] - low[a];
            axes_.push_back({low[a], side[a], {0}});
        }
        for (int bit = bits - 1; bit >= 0; --bit) {
            const auto longest = std::max_element(side.begin(), side.end());
            if (*longest < 1e-290)
                break;
            *longest /= 2;
            std::vector<Id>& codes = axes_[longest - side.begin()].codes;
            std::vector<Id> finer;
            for (const Id code : codes)
                finer.insert(finer.end(), {code, code | Id{1} << bit});
            codes = std::move(finer);
            single_location_ = false;
        }
    }

    bool is_single_location() const { return single_location_; }

    void locate(const SortedPoints& points, Range range, Id* cell) const {
        std::fill(cell + range.begin, cell + range.end, Id{0});
        for (Size a = 0; a < points.dimensions; ++a) {
            const Axis& axis = axes_[a];
            const int last = static_cast<int>(axis.codes.size()) - 1;
            if (last == 0)
                continue;
            const double *x = points.axis(a), low = axis.low, scale = (last + 1) / axis.side;
            const Id* codes = axis.codes.data();
            for (Size i = range.begin; i < range.end; ++i)
                cell[i] |= codes[std::min(static_cast<int>((x[i] - low) * scale), last)];
        }
    }

  private:
    struct Axis {
        double low, side;
        std::vector<Id> codes; // each slab's bits of the cell number
    };
    std::vector<Axis> axes_;
    bool single_location_ = true;
};

// Sorter is a most-significant-digit radix sort by cell number. Long ranges are split by all
// threads together, and then each short range by one thread. The counting sort is stable, so the
// result does not depend on the threads.
class Sorter {
  public:
    explicit Sorter(SortedPoints& points)
        : points_(points), destination_(points.count), scratch_(points.count),
          levels_(points.count, 0) {}

    void sort(std::vector<Range> pending, Job& job) {
        for (const Range segment : pending)
            if (segment.size() > 0)
                levels_[segment.begin] = std::numeric_limits<std::uint8_t>::max();
        std::vector<Range> small;
        while (!pending.empty()) {
            const Range range = pending.back();
            pending.pop_back();
            if (range.size() <= 2 * chunk_size)
                small.push_back(range);
            else
                split(range, shared_bits, &job, pending);
        }
        job.for_each(static_cast<Size>(small.size()), [&](Size i, int) {
            std::vector<Range> own{small[i]};
            while (!own.empty()) {
                const Range range = own.back();
                own.pop_back();
                int bits = 2;
                while (bits < private_bits && (leaf_capacity << bits) < 2 * range.size())
                    ++bits;
                split(range, bits, nullptr, own);
            }
        });
        for (Size i = 0; i < points_.count; ++i)
            if (levels_[i]) {
                points_.leaves.push_back(static_cast<Id>(i));
                points_.levels.push_back(levels_[i]);
            }
        points_.leaves.push_back(static_cast<Id>(points_.count));
    }

  private:
    // Sorts a range by cell, marks its leaves, and adds the overfull cells to `pending`.
    void split(Range range, int bits, Job* job, std::vector<Range>& pending) {
        if (range.size() <= leaf_capacity)
            return;
        const Size d = points_.dimensions, n_cells = Size{1} << bits;
        const Size chunks = job ? ceil_div(range.size(), chunk_size) : 1;
        const auto each_chunk = [&](auto task) {
            if (!job)
                return task(0, range);
            job->for_ranges(range.size(), chunk_size, [&](Size begin, Size end, int) {
                task(begin / chunk_size, Range{range.begin + begin, range.begin + end});
            });
        };

        constexpr double infinity = std::numeric_limits<double>::infinity();
        std::vector<double> low(chunks * d, infinity), high(chunks * d, -infinity);
        each_chunk([&](Size chunk, Range part) {
            for (Size a = 0; a < d; ++a)
                extend_bounds(points_.axis(a), part, low[chunk * d + a], high[chunk * d + a]);
        });
        for (Size i = d; i < chunks * d; ++i) {
            low[i % d] = std::min(low[i % d], low[i]);
            high[i % d] = std::max(high[i % d], high[i]);
        }
        const Cells cells(low.data(), high.data(), d, bits);
        if (cells.is_single_location())
            return halve(range);

        Id* const destination = destination_.data();
        std::vector<Id> next(chunks * n_cells, 0);
        each_chunk([&](Size chunk, Range part) {
            cells.locate(points_, part, destination);
            for (Size i = part.begin; i < part.end; ++i)
                ++next[chunk * n_cells + destination[i]];
        });
        std::vector<Size> starts(n_cells + 1, range.end);
        Id position = static_cast<Id>(range.begin);
        for (Size cell = 0; cell < n_cells; ++cell) {
            starts[cell] = position;
            for (Size chunk = 0; chunk < chunks; ++chunk)
                position += std::exchange(next[chunk * n_cells + cell], position);
        }
        each_chunk([&](Size chunk, Range part) {
            for (Size i = part.begin; i < part.end; ++i)
                destination[i] = next[chunk * n_cells + destination[i]]++;
        });

        const auto permute = [&](auto* values) {
            using Value = std::remove_pointer_t<decltype(values)>;
            double* const scratch = scratch_.data();
            each_chunk([&](Size, Range part) {
                for (Size i = part.begin; i < part.end; ++i)
                    scratch[destination[i]] = values[i];
            });
            each_chunk([&](Size, Range part) {
                for (Size i = part.begin; i < part.end; ++i)
                    values[i] = static_cast<Value>(scratch[i]);
            });
        };
        for (Size a = 0; a < d; ++a)
            permute(points_.axis(a));
        permute(points_.order.data());
        descend(starts.data(), n_cells, pending);
    }

    // Walks down the binary tree over the cells, and cuts each node that is too large for a leaf.
    void descend(const Size* starts, Size n_cells, std::vector<Range>& pending) {
        const Range range{starts[0], starts[n_cells]};
        if (range.size() <= leaf_capacity)
            return;
        if (n_cells == 1)
            return pending.push_back(range);
        if (const Size middle = starts[n_cells / 2]; range.begin < middle && middle < range.end)
            levels_[middle] = level_of(range.size());
        descend(starts, n_cells / 2, pending);
        descend(starts + n_cells / 2, n_cells / 2, pending);
    }

    // Cuts coincident points into full leaves.
    void halve(Range range) {
        if (range.size() <= leaf_capacity)
            return;
        const std::uint8_t level = level_of(range.size());
        const Size middle = range.begin + (Size{1} << (level - 1));
        levels_[middle] = level;
        halve({range.begin, middle});
        halve({middle, range.end});
    }

    SortedPoints& points_;
    Buffer<Id> destination_; // a point's cell, and then its new position
    Buffer<double> scratch_;
    std::vector<std::uint8_t> levels_; // by position, and 0 where no leaf begins
};

} // namespace

SortedPoints spatial_sort(Input coords, const std::int64_t* segment, Size n_segments, Job& job) {
    const Size n = coords.rows, d = coords.columns, stride = n + lanes;
    SortedPoints points{n, d, stride, Buffer<double>(d * stride), Buffer<Id>(n), {}, {}, {}};

    std::vector<Size> starts(n_segments + 1, 0);
    if (segment) {
        for (Size i = 0; i < n; ++i)
            ++starts[segment[i] + 1];
        std::partial_sum(starts.begin(), starts.end(), starts.begin());
        std::vector<Size> next(starts);
        for (Size i = 0; i < n; ++i)
            points.order[next[segment[i]]++] = static_cast<Id>(i);
    } else {
        starts[1] = n;
    }
    job.for_ranges(n, 8 * chunk_size, [&](Size begin, Size end, int) {
        for (Size i = begin; i < end; ++i) {
            if (!segment)
                points.order[i] = static_cast<Id>(i);
            for (Size a = 0; a < d; ++a)
                points.axis(a)[i] = coords.row(points.order[i])[a];
        }
    });
    for (Size a = 0; a < d; ++a)
        std::fill_n(points.axis(a) + n, lanes, 0.0);

    std::vector<Range> ranges;
    for (Size s = 0; s < n_segments; ++s)
        ranges.push_back({starts[s], starts[s + 1]});
    Sorter(points).sort(std::move(ranges), job);

    auto leaf = points.leaves.begin();
    for (const Size start : starts) {
        while (Size{*leaf} < start)
            ++leaf;
        points.segments.push_back(static_cast<Id>(leaf - points.leaves.begin()));
    }
    return points;
}

} // namespace spbss
