// Gathers the points that may pair with the targets into contiguous batches.
//
// The idiom is packing, as in a matrix product. The candidates lie scattered over many leaves, and
// every target reads them, so one copy into a small buffer pays: the loops that follow use whole
// vectors from the first-level cache, and a byte can number any row.
#pragma once

#include <limits>

#include "scatter/targets.hpp"

namespace spbss {

class CandidateBatch {
  public:
    static constexpr Size block = leaf_capacity;           // the axes can be read in whole blocks
    static constexpr Size max_batch = 256 - leaf_capacity; // so that a byte can number any row

    explicit CandidateBatch(const Targets& of)
        : targets(of), axes_(of.dimensions(), max_batch),
          rows_(max_batch + leaf_capacity, padded(of.data.columns())) {}

    const Targets& targets;

    Size count() const { return count_; }
    Size n_nearer() const { return n_nearer_; } // no later candidate is within `middle`
    const double* axis(Size a) const { return axes_.row(a); }
    Input rows() const { return rows_.block(0, 0, count_, rows_.stride); }

    // Returns the row of rows() that is subtracted from a target's neighbours: its own, or one of
    // zeros.
    Size origin(Size i) const { return max_batch + (targets.differences ? i : 0); }

    // Returns the candidates of the first block that a target pairs with: not itself, and for
    // products not the earlier targets, so that each pair is met once.
    std::uint32_t partners(Size i) const {
        const std::uint32_t self = std::uint32_t{1} << i;
        return n_own_ == 0 ? ~0u : targets.differences ? ~self : ~(self | (self - 1));
    }

    // Calls `consume` for each batch of candidates at squared distances in (low, high], and in a
    // plane within the wedge. The targets themselves come first, and then the candidates that may
    // lie within `middle`.
    template <int Dim, class Consume>
    void gather(double low, double middle, double high, const std::optional<Wedge>& wedge,
                Consume consume) {
        for (Size i = 0; targets.differences && i < targets.count(); ++i)
            std::copy_n(targets.row(i), rows_.stride, rows_.row(max_batch + i));
        n_own_ = targets.own_pairs ? targets.count() : 0;
        nearer_.count = farther_.count = 0;
        if (targets.own_pairs)
            nearer_.add(targets.index.begin(targets.leaf), targets.full_mask(targets.leaf));
        for (const NearLeaf& other : targets.near) {
            if (other.min_squared > high || other.max_squared <= low)
                continue;
            auto [nearer, all] = targets.points_in_range<Dim>(other, low, middle, high);
            if (Dim == 2 && wedge) {
                all &= targets.points_in_wedge(other, *wedge);
                nearer &= all;
            }
            nearer_.add(targets.index.begin(other.leaf), nearer);
            farther_.add(targets.index.begin(other.leaf), all & ~nearer);
            if (nearer_.count + farther_.count >= max_batch)
                flush<Dim>(consume);
        }
        if (nearer_.count + farther_.count > 0)
            flush<Dim>(consume);
    }

    // Calls visit(target, first candidate worth testing), with the candidates that are not its
    // partners moved far away.
    template <class Visit> void for_targets(Visit visit) {
        constexpr double far_away = std::numeric_limits<double>::infinity();
        std::fill(axes_.data + count_, axes_.data + padded(count_), far_away);
        for (Size i = 0; i < targets.count(); ++i) {
            const bool own = i < n_own_;
            if (own)
                axes_.data[i] = far_away;
            visit(i, own && !targets.differences ? (i + 1) / lanes * lanes : 0);
            if (own && targets.differences)
                axes_.data[i] = targets.axis(0)[i];
        }
    }

  private:
    // A List holds positions in the index. It can overshoot a batch by one leaf.
    struct List {
        Id items[max_batch + leaf_capacity];
        Size count;

        void add(Size begin, std::uint32_t points) {
            SPBSS_ASSERT(count <= max_batch);
            Id* const to = items + count;
            count += append_positions(to, points, static_cast<Id>(begin)) - to;
        }
    };

    // Copies as many of the listed points as a batch holds, and consumes it.
    template <int Dim, class Consume> void flush(Consume& consume) {
        n_nearer_ = std::min(nearer_.count, max_batch);
        const Size n_farther = std::min(farther_.count, max_batch - n_nearer_);
        const Size count = count_ = n_nearer_ + n_farther;
        farther_.count -= n_farther;
        std::copy_n(farther_.items + farther_.count, n_farther, nearer_.items + nearer_.count);
        const Id* const listed = nearer_.items;
        for (Size a = 0; a < (Dim ? Dim : targets.dimensions()); ++a) {
            const double* const from = targets.index.points().axis(a);
            double* const to = axes_.row(a);
            std::fill_n(to + round_up(count, block) - block, block, targets.axis(a)[0]);
            for (Size j = 0; j < count; ++j)
                to[j] = from[listed[j]];
        }
        for_panels<4>(rows_.stride, [&](auto vectors, Size column) {
            const SortedRows::Table from = targets.data.table();
            double* to = rows_.data + column;
            for (Size j = 0, stride = rows_.stride; j < count; ++j, to += stride) {
                const double* const row = from.row(listed[j]) + column;
                for (Size v = 0; v < constant<decltype(vectors)> * lanes; v += lanes)
                    Vec::load(row + v).store(to + v);
            }
        });
        consume();
        n_own_ = 0;
        nearer_.count -= n_nearer_;
        std::copy_n(nearer_.items + max_batch, nearer_.count, nearer_.items);
    }

    Matrix axes_, rows_;
    List nearer_, farther_;
    Size count_ = 0, n_nearer_ = 0, n_own_ = 0;
};

// Gives the lags and squared distances from one target to four candidates at a time. `Dim` is the
// number of axes, or 0 if that is known only at run time.
template <int Dim> class Distances {
  public:
    Distances(const CandidateBatch& batch, Size target) : batch_(batch), target_(target) {
        for (int a = 0; a < Dim; ++a) {
            at_[a] = Vec::all(batch.targets.axis(a)[target]);
            axes_[a] = batch.axis(a);
        }
    }

    Vec lag(Size j, Size a) const {
        if constexpr (Dim > 0)
            return Vec::load(axes_[a] + j) - at_[a];
        else
            return Vec::load(batch_.axis(a) + j) - Vec::all(batch_.targets.axis(a)[target_]);
    }

    Vec squared(Size j) const {
        Vec total = lag(j, 0) * lag(j, 0);
        for (Size a = 1; a < (Dim ? Dim : batch_.targets.dimensions()); ++a)
            total = mul_add(lag(j, a), lag(j, a), total);
        return total;
    }

  private:
    const CandidateBatch& batch_;
    Size target_;
    Vec at_[Dim ? Dim : 1];
    const double* axes_[Dim ? Dim : 1];
};

} // namespace spbss
