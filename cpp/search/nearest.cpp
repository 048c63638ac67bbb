#include "search/nearest.hpp"

#include <cmath>

#include "base/bits.hpp"
#include "search/kd_tree.hpp"
#include "search/spatial_sort.hpp"

namespace spbss {
namespace {

using Neighbor = KdTree::Neighbor;

constexpr Size leaves_in_task = 16;

// A GroupSearch answers the queries of one leaf at a time. Each thread needs one of its own.
class GroupSearch {
  public:
    GroupSearch(Input points, Size count, double limit)
        : points_(points), count_(count), limit_(limit),
          most_(round_up(8 * count + 256, leaf_capacity)), axes_(points.columns + 1, most_),
          squared_(most_), found_(most_ + 8), centre_(points.columns), query_(points.columns) {}

    // Calls use(query, neighbours) for each query of the leaf. Its neighbours come before the row
    // end_of(query).
    template <class End, class Use>
    void run(const KdTree& tree, const SortedPoints& queries, Size leaf, bool grouped, End end_of,
             Use use) {
        const Size first = queries.leaves[leaf], last = queries.leaves[leaf + 1];
        Size least_end = points_.rows, most_end = 0;
        for (Size i = first; i < last; ++i) {
            least_end = std::min(least_end, end_of(queries.order[i]));
            most_end = std::max(most_end, end_of(queries.order[i]));
        }
        grouped = grouped && gather(tree, queries, first, last, least_end, most_end);
        Size credit = 4; // on a lattice, ties may defeat every scan
        for (Size i = first; i < last; ++i) {
            for (Size a = 0; a < points_.columns; ++a)
                query_[a] = queries.axis(a)[i];
            const Size end = end_of(queries.order[i]);
            if (grouped && credit > 0 && scan(end)) {
                credit += 2;
            } else {
                --credit;
                tree.nearest(query_.data(), count_, end, limit_, best_);
            }
            use(queries.order[i], best_);
        }
    }

  private:
    // Collects the sites in a ball that should hold every query's neighbours, if they are few.
    bool gather(const KdTree& tree, const SortedPoints& queries, Size first, Size last,
                Size least_end, Size most_end) {
        const Size d = points_.columns, probed = count_ + 4 + count_ / 8;
        if (last - first < 6)
            return false;
        double squared_radius = 0;
        for (Size a = 0; a < d; ++a) {
            const auto [low, high] =
                std::minmax_element(queries.axis(a) + first, queries.axis(a) + last);
            centre_[a] = (*low + *high) / 2;
            squared_radius += (*high - *low) * (*high - *low) / 4;
        }
        tree.nearest(centre_.data(), probed, least_end, limit_, best_);
        if (static_cast<Size>(best_.size()) < probed || squared_radius > 16 * best_.back().first)
            return false;
        guess_ = best_.back().first;
        radius_ = std::min(std::sqrt(squared_radius) + std::sqrt(guess_), limit_);
        if (!tree.list_within(centre_.data(), radius_, most_end, most_, rows_))
            return false;
        // The last axis holds the rows, and what fills the last block comes after every `end`.
        const Size size = static_cast<Size>(rows_.size());
        std::fill(axes_.row(d) + size, axes_.row(d) + round_up(size, leaf_capacity), 1e18);
        for (Size j = 0; j < size; ++j) {
            for (Size a = 0; a < d; ++a)
                axes_.row(a)[j] = points_.row(rows_[j])[a];
            axes_.row(d)[j] = rows_[j];
        }
        return true;
    }

    // Lists the gathered sites within a squared distance of the query, and returns their number.
    Size find_within(double bound, Size end) {
        Id* next = found_.data();
        with_constant<3>(points_.columns, [&](auto dim) {
            const Size d = constant<decltype(dim)> ? constant<decltype(dim)> : points_.columns;
            const Input axes = axes_;
            const double* const query = query_.data();
            double* const squared = squared_.data();
            const Vec last_row = Vec::all(static_cast<double>(end - 1));
            for (Size block = 0; block < static_cast<Size>(rows_.size()); block += leaf_capacity) {
                std::uint32_t mask = 0;
                for (Size j = block + leaf_capacity - lanes; j >= block; j -= lanes) {
                    Vec total = Vec::all(0);
                    for (Size a = 0; a < d; ++a) {
                        const Vec step = Vec::load(axes.row(a) + j) - Vec::all(query[a]);
                        total = mul_add(step, step, total);
                    }
                    total.store(squared + j);
                    mask = mask << lanes | (at_most(total, Vec::all(bound)) &
                                            at_most(Vec::load(axes.row(d) + j), last_row));
                }
                next = append_positions(next, mask, block);
            }
        });
        return next - found_.data();
    }

    // Puts what was found nearly in order, by ranking coarse keys without a branch.
    template <int Width> void rank(Size size, double bound) {
        std::int16_t keys[Width] = {}, ranks[Width] = {};
        const double scale = (32768 / Width - 1) / bound;
        for (int j = 0; j < size; ++j)
            keys[j] = static_cast<std::int16_t>(
                static_cast<int>(squared_[found_[j]] * scale) * Width + j);
        for (Size j = 0; j < size; ++j)
            for (int i = 0; i < Width; ++i)
                ranks[i] = static_cast<std::int16_t>(ranks[i] + (keys[j] < keys[i]));
        std::uint8_t order[Width];
        for (int j = 0; j < size; ++j)
            order[ranks[j]] = static_cast<std::uint8_t>(j);
        for (Size j = 0; j < size; ++j)
            best_[j] = {squared_[found_[order[j]]], rows_[found_[order[j]]]};
    }

    // Finds the query's neighbours among the gathered sites, and says whether they are certain.
    bool scan(Size end) {
        constexpr double margin = 1e-12; // for rounding, in which the tree may differ
        double offset = 0;
        for (Size a = 0; a < points_.columns; ++a)
            offset += (query_[a] - centre_[a]) * (query_[a] - centre_[a]);
        const double covered = std::max(radius_ * (1 - margin) - std::sqrt(offset), 0.0);
        const double most = covered * covered;
        double bound = std::min(guess_, most);
        if (!(bound > 1e-290))
            return false;
        Size size = find_within(bound, end);
        while (size < count_ && bound < most)
            size = find_within(bound = std::min(1.5 * bound, most), end);
        if (size < count_)
            return false;
        // The next guess aims at a few more than are needed.
        guess_ = bound * static_cast<double>(size + count_ + 4 + count_ / 8) /
                 static_cast<double>(2 * size);

        best_.resize(size);
        if (size <= 32) {
            rank<32>(size, bound);
        } else if (size <= 64) {
            rank<64>(size, bound);
        } else {
            for (Size j = 0; j < size; ++j)
                best_[j] = {squared_[found_[j]], rows_[found_[j]]};
            std::sort(best_.begin(), best_.end());
        }
        for (Size j = 1; j < size; ++j)
            for (Size i = j; i > 0 && best_[i] < best_[i - 1]; --i)
                std::swap(best_[i], best_[i - 1]);
        const double next = size > count_ ? best_[count_].first : bound;
        best_.resize(count_);
        return best_.back().first < next * (1 - margin);
    }

    const Input points_;
    const Size count_;
    const double limit_;
    const Size most_;
    Matrix axes_;
    std::vector<double> squared_;
    std::vector<Id> found_, rows_; // positions among the gathered sites, and the rows of those
    std::vector<double> centre_, query_;
    double radius_ = 0, guess_ = 0; // of the ball, and of the squared distance that will suffice
    std::vector<Neighbor> best_;
};

} // namespace

KdTree::KdTree(Input points)
    : cloud_(points), tree_(static_cast<int>(points.columns), cloud_,
                            nanoflann::KDTreeSingleIndexAdaptorParams(16)) {}

NearestSites::NearestSites(Input points)
    : points_(points), tree_(std::make_unique<KdTree>(points)) {}

NearestSites::~NearestSites() = default;

void NearestSites::nearest(Input at, bool grouped, View<Id> rows, Output distances,
                           Job& job) const {
    constexpr double no_limit = 1e153;
    const SortedPoints queries = spatial_sort(at, nullptr, 1, job);
    const auto write = [&](Size i, const std::vector<Neighbor>& best) {
        for (Size k = 0; k < rows.columns; ++k) {
            distances.row(i)[k] = std::sqrt(best.at(k).first);
            rows.row(i)[k] = best[k].second;
        }
    };
    job.for_ranges(queries.segments[1], leaves_in_task, [&](Size begin, Size end, int) {
        GroupSearch search(points_, rows.columns, no_limit);
        for (Size leaf = begin; leaf < end; ++leaf)
            search.run(*tree_, queries, leaf, grouped, [&](Size) { return points_.rows; }, write);
    });
}

void earlier_neighbors(Input points, const Id* targets, double limit, View<Id> neighbors,
                       Job& job) {
    // A search must skip the rows from its target on. So the targets are split into ranges, each
    // with a tree over a prefix of the points that is at most twice as long as any of them may use.
    // The ranges are counted from the last target down, so that the largest tree is as small as can
    // be.
    struct PrefixTree {
        Size begin, end; // in `targets`
        std::unique_ptr<KdTree> tree;
    };
    std::vector<PrefixTree> trees;
    for (Size end = neighbors.rows; end > 0; end = trees.back().begin) {
        const Id first_target = targets[end - 1] < 128 ? 0 : targets[end - 1] / 2;
        trees.push_back(
            {std::lower_bound(targets, targets + end, first_target) - targets, end, nullptr});
    }
    job.for_each(static_cast<Size>(trees.size()), [&](Size l, int) {
        const Size prefix = Size{targets[trees[l].end - 1]} + 1;
        trees[l].tree = std::make_unique<KdTree>(points.block(0, 0, prefix, points.columns));
    });
    for (const PrefixTree& prefix : trees) {
        const Size count = prefix.end - prefix.begin, d = points.columns;
        const Id* const own = targets + prefix.begin;
        const Buffer<double> at(count * d);
        for (Size k = 0; k < count; ++k)
            std::copy_n(points.row(own[k]), d, &at[k * d]);
        const SortedPoints queries = spatial_sort({at.data(), count, d, d}, nullptr, 1, job);
        const auto write = [&](Size k, const std::vector<Neighbor>& best) {
            Id* const list = neighbors.row(prefix.begin + k);
            std::fill_n(list, neighbors.columns, own[k]);
            std::transform(best.begin(), best.end(), list,
                           [](const Neighbor& neighbor) { return neighbor.second; });
        };
        job.for_ranges(queries.segments[1], leaves_in_task, [&](Size begin, Size end, int) {
            GroupSearch search(points, neighbors.columns, limit);
            for (Size leaf = begin; leaf < end; ++leaf)
                search.run(
                    *prefix.tree, queries, leaf, true, [&](Size k) { return Size{own[k]}; }, write);
        });
    }
}

} // namespace spbss
