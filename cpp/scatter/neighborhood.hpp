// The working set for one leaf: the points that may pair with its own, copied side by side.
#pragma once

#include <limits>
#include <vector>

#include "base/simd.hpp"
#include "search/site_index.hpp"

namespace spbss {

// The data in the order of the index.
struct SortedRows {
    Input rows;
    Input leaf_sums; // for each leaf, the sum of its rows less its first row
};

// Where one channel (a shell or a weighted kernel) collects its sums for the current leaf.
struct Channel {
    Output sums;    // for each point of the leaf, the weighted sum over its neighbours
    double* totals; // the number of pairs with a weight, and the sum of the squared weights
};

// Holds a batch of candidates for the points of one leaf, the targets. What is summed is a
// neighbour's row less the target's origin: zero for products, and its own row for differences.
// Subtracting before adding keeps a trend from drowning the differences in rounding error.
class Neighborhood {
  public:
    static constexpr Size step = 2 * lanes; // batches are padded to a multiple of this
    static constexpr Size max_batch = 512;

    Neighborhood(const SiteIndex& site_index, const SortedRows& sorted, bool differences)
        : index(site_index), dimensions(index.points().dimensions), stride(sorted.rows.stride),
          data_(sorted), differences_(differences),
          capacity_(std::clamp<Size>(round_up(32768 / stride, step), 128, max_batch)),
          axes_(dimensions, capacity_), rows_(capacity_ + leaf_capacity, stride) {}

    const SiteIndex& index;
    const Size dimensions, stride;
    std::vector<NearLeaf> near;

    // `own_pairs` says whether the leaf's points pair with each other.
    void start_leaf(Size leaf, bool own_pairs) {
        leaf_ = leaf;
        own_pairs_ = own_pairs;
        if (differences_)
            std::copy_n(data_.rows.row(index.begin(leaf)), n_targets() * stride,
                        rows_.row(capacity_));
    }

    Size n_targets() const { return index.size(leaf_); }
    double target(Size i, Size a) const { return index.points().axis(a)[index.begin(leaf_) + i]; }
    Size size() const { return round_up(count_, step); }
    const double* axis(Size a) const { return axes_.row(a); }
    Input rows() const { return rows_.block(0, 0, count_, stride); }
    Size origin(Size i) const { return capacity_ + (differences_ ? i : 0); } // a row of rows()
    bool differences() const { return differences_; }

    // Passes batches of candidates to `consume`, for squared distances in (edges[0], edges[n]].
    // With `Whole`, a leaf or point that lies between two adjacent edges as seen from every target
    // is no candidate: whole(interval, count) returns the row that its sum, less target 0's origin,
    // is added to.
    template <int Dim, bool Whole, class Consume, class WholeRow>
    void gather(const double* edges, int n, Consume consume, WholeRow whole) {
        count_ = 0;
        n_own_ = own_pairs_ ? n_targets() : 0;
        for (Size i = 0; i < n_own_; ++i)
            push<Dim>(index.begin(leaf_) + i);
        for (const NearLeaf& other : near) {
            if (other.least > edges[n] || other.most <= edges[0])
                continue;
            if constexpr (Whole) {
                int interval = 0;
                while (other.least > edges[interval + 1])
                    ++interval;
                if (other.least > edges[interval] && other.most <= edges[interval + 1]) {
                    add_leaf(other.leaf, whole(interval, index.size(other.leaf)));
                    continue;
                }
            }
            if (count_ + leaf_capacity > capacity_)
                flush(consume);
            filter<Dim, Whole>(other.leaf, edges, n, whole);
        }
        flush(consume);
    }

    // Calls visit(target, first candidate worth testing) with the target itself hidden. For
    // products the earlier targets are hidden too, so that each pair is met once.
    template <class Visit> void for_targets(Visit visit) {
        for (Size i = 0; i < n_targets(); ++i) {
            const bool own = i < n_own_;
            if (own)
                axes_.data[i] = far_away;
            visit(i, own && !differences_ ? (i + 1) / step * step : 0);
            if (own && differences_)
                axes_.data[i] = target(i, 0);
        }
    }

    // Gives every target the sum that `whole` collected from `count` points.
    void share(const double* total, Size count, Output sums) const {
        const Vec times = Vec::all(static_cast<double>(count));
        for (Size i = 0; i < n_targets(); ++i)
            for (Size j = 0; j < stride; j += lanes) {
                const Vec shift =
                    Vec::load(rows_.row(origin(0)) + j) - Vec::load(rows_.row(origin(i)) + j);
                (Vec::load(sums.row(i) + j) + mul_add(times, shift, Vec::load(total + j)))
                    .store(sums.row(i) + j);
            }
    }

  private:
    static constexpr double far_away = std::numeric_limits<double>::infinity();

    template <class Consume> void flush(Consume& consume) {
        std::fill(axes_.data + count_, axes_.data + size(), far_away);
        if (count_ > 0)
            consume();
        count_ = n_own_ = 0;
    }

    template <int Dim> void push(Size position) {
        for (Size a = 0; a < (Dim ? Dim : dimensions); ++a)
            axes_.row(a)[count_] = index.points().axis(a)[position];
        const double* from = data_.rows.row(position);
        double* to = rows_.row(count_++);
        for (Size j = 0, end = stride; j < end; j += lanes)
            Vec::load(from + j).store(to + j);
    }

    void add_row(Size position, double weight, double* to) const {
        const double *from = data_.rows.row(position), *base = rows_.row(origin(0));
        for (Size j = 0; j < stride; j += lanes)
            mul_add(Vec::all(weight), Vec::load(from + j) - Vec::load(base + j), Vec::load(to + j))
                .store(to + j);
    }

    void add_leaf(Size leaf, double* to) const {
        add_row(index.begin(leaf), static_cast<double>(index.size(leaf)), to);
        for (Size j = 0; j < stride; j += lanes)
            (Vec::load(to + j) + Vec::load(data_.leaf_sums.row(leaf) + j)).store(to + j);
    }

    // Sorts the points of a leaf by their least and greatest distance to the targets' box.
    template <int Dim, bool Whole, class WholeRow>
    void filter(Size leaf, const double* edges, int n, WholeRow& whole) {
        const Size begin = index.begin(leaf), count = index.size(leaf);
        const double *low = index.low(leaf_), *high = index.high(leaf_);
        std::uint16_t kept[leaf_capacity + step], *end = kept;
        for (Size j = 0; j < count; j += lanes) {
            Vec least = Vec::all(0), most = least;
            for (Size a = 0; a < (Dim ? Dim : dimensions); ++a) {
                const Vec x = Vec::load(index.points().axis(a) + begin + j);
                const Vec below = Vec::all(low[a]) - x, above = x - Vec::all(high[a]);
                const Vec gap = max(max(below, above), Vec::all(0)), span = min(below, above);
                least = mul_add(gap, gap, least);
                most = mul_add(span, span, most);
            }
            least = least * Vec::all(1 - box_margin);
            most = most * Vec::all(1 + box_margin);
            unsigned keep = (1u << std::min(lanes, count - j)) - 1;
            keep &= at_most(least, Vec::all(edges[n])) & ~at_most(most, Vec::all(edges[0]));
            if (Whole && (keep & at_most(most, Vec::all(edges[n])))) {
                for (int e = 0; e < n; ++e) {
                    const unsigned inside = keep & at_most(most, Vec::all(edges[e + 1])) &
                                            ~at_most(least, Vec::all(edges[e]));
                    for (int k = 0; k < bit_table.count[inside]; ++k)
                        add_row(begin + j + bit_table.positions[inside][k], 1, whole(e, 1));
                    keep &= ~inside;
                }
            }
            end = append_positions(end, keep, j);
        }
        for (const std::uint16_t* j = kept; j != end; ++j)
            push<Dim>(begin + *j);
    }

    const SortedRows data_;
    const bool differences_;
    const Size capacity_;
    Matrix axes_, rows_;
    Size leaf_ = 0, count_ = 0, n_own_ = 0;
    bool own_pairs_ = false;
};

// Squared distances from one target to the candidates of a batch.
template <int Dim> class Distances {
  public:
    Distances(const Neighborhood& batch, Size target) : batch_(batch), target_(target) {
        for (int a = 0; a < Dim; ++a) {
            at_[a] = Vec::all(batch.target(target, a));
            axes_[a] = batch.axis(a);
        }
    }

    Vec lag(Size j, Size a) const {
        if constexpr (Dim > 0)
            return Vec::load(axes_[a] + j) - at_[a];
        else
            return Vec::load(batch_.axis(a) + j) - Vec::all(batch_.target(target_, a));
    }

    Vec squared(Size j) const {
        Vec total = lag(j, 0) * lag(j, 0);
        for (Size a = 1; a < (Dim ? Dim : batch_.dimensions); ++a)
            total = mul_add(lag(j, a), lag(j, a), total);
        return total;
    }

  private:
    const Neighborhood& batch_;
    Size target_;
    Vec at_[Dim ? Dim : 1];
    const double* axes_[Dim ? Dim : 1];
};

} // namespace spbss
