// Decides which candidates of a batch lie within each of a few distances, the edges, from a target.
//
// The idiom is a filtered predicate, as in exact computational geometry. A cheap test with a known
// error bound settles nearly all pairs, and a block with an undecided pair is tested again in
// doubles. The cheap test works in 16-bit integers, on four times as many pairs at a time.
//
// The answer is always that of the doubles, for this reason. Lengths are scaled so that the longest
// side of the targets' box plus the outermost edge is 32000 units. No lag along an axis is longer,
// so coordinates counted from a target, and their differences, fit in 16 bits. Squares are counted
// in units of 2^16. Along one axis,
//
//   - rounding both coordinates down changes the lag by less than 1;
//   - that changes its square by less than (2 * 32000 + 1) / 2^16 < 0.98;
//   - keeping only the high half of the product lowers it by less than 1 more.
//
// So in D dimensions, the rounded squared distance R and the true one T satisfy T - 2D < R < T + D.
// With E for the squared edge, rounded down, let excess = R - E + 2D. Then
//
//     excess < 0     implies T < E - 1, so the pair is within the edge;
//     excess > 3D    implies T > E + 1, so the pair is beyond it;
//
// and the other pairs are undecided. The margin from 0.98 to 1 far exceeds the rounding error of
// the doubles. Sums and the narrowing to bytes saturate, which moves no excess across 0 or 3D.
#pragma once

#include "scatter/candidate_batch.hpp"

namespace spbss {

// `Dim` is the number of axes. If it is 0, for any number, only doubles are used.
template <int Dim, int Edges> class EdgeTest {
  public:
    static constexpr Size block = CandidateBatch::block;
    using Masks = std::array<std::uint32_t, Edges>;

    // `edges` are squared distances, and ascend.
    EdgeTest(const CandidateBatch& batch, const double* edges) : batch_(batch), edges_(edges) {
        SPBSS_ASSERT(std::is_sorted(edges, edges + Edges));
#ifdef SPBSS_SHORTS
        if constexpr (Dim > 0)
            round_coordinates();
#endif
    }

    // Calls use(b, masks) for each block b. Bit j of masks[e] says whether candidate b * block + j
    // lies within edge e, if it is set in relevant[b]. From block `farther` on, none lies within
    // the middle edge.
    template <class Use>
    void for_blocks(Size target, [[maybe_unused]] const std::uint32_t* relevant,
                    [[maybe_unused]] Size farther, Use use) const {
        const Size n_blocks = ceil_div(batch_.count(), block);
#ifdef SPBSS_SHORTS
        if constexpr (Dim > 0)
            if (rounded_) {
                Shorts at[Dim];
                for (int a = 0; a < Dim; ++a)
                    at[a] = Shorts::all(targets_[a][target]);
                const auto test = [&](Size b, auto first_edge) {
                    Masks masks{};
                    if (test_rounded<constant<decltype(first_edge)>>(at, b * block, masks) &
                        relevant[b])
                        masks = test_in_doubles(target, b * block);
                    SPBSS_ASSERT(agree(masks, test_in_doubles(target, b * block), relevant[b]));
                    use(b, masks);
                };
                for (Size b = 0; b < farther; ++b)
                    test(b, std::integral_constant<int, 0>{});
                for (Size b = farther; b < n_blocks; ++b)
                    test(b, std::integral_constant<int, (Edges - 1) / 2 + 1>{});
                return;
            }
#endif
        for (Size b = 0; b < n_blocks; ++b)
            use(b, test_in_doubles(target, b * block));
    }

  private:
    static bool agree(const Masks& a, const Masks& b, std::uint32_t relevant) {
        for (int e = 0; e < Edges; ++e)
            if ((a[e] ^ b[e]) & relevant)
                return false;
        return true;
    }

    Masks test_in_doubles(Size target, Size first) const {
        const Distances<Dim> distances(batch_, target);
        Masks masks{};
        for (Size j = 0; j < block; j += lanes) {
            const Vec squared = distances.squared(first + j);
            for (int e = 0; e < Edges; ++e)
                masks[e] |= at_most(squared, Vec::all(edges_[e])) << j;
        }
        return masks;
    }

    const CandidateBatch& batch_;
    const double* edges_;

#ifdef SPBSS_SHORTS
    static constexpr double longest_lag = 32000;
    static constexpr int max_underestimate = 2 * Dim, max_overestimate = Dim;

    void round_coordinates() {
        const double length =
            batch_.targets.index.longest_side(batch_.targets.leaf) + std::sqrt(edges_[Edges - 1]);
        rounded_ = length > 1e-140 && length < 1e140;
        if (!rounded_)
            return;
        const double scale = longest_lag / length;
        for (int a = 0; a < Dim; ++a) {
            const auto round = [scale, origin = batch_.targets.axis(a)[0]](
                                   const double* x, Size count, std::int16_t* to) {
                for (Size j = 0; j < count; ++j)
                    to[j] = static_cast<std::int16_t>(
                        static_cast<int>((x[j] - origin) * scale + 32768) - 32768);
            };
            round(batch_.axis(a), round_up(batch_.count(), block), candidates_[a]);
            round(batch_.targets.axis(a), batch_.targets.count(), targets_[a]);
        }
        for (int e = 0; e < Edges; ++e) {
            const int edge =
                edges_[e] < 0 ? -100 : static_cast<int>(edges_[e] * scale * scale / 65536);
            excess_offsets_[e] = Shorts::all(static_cast<std::int16_t>(max_underestimate - edge));
        }
    }

    // Sets the masks of the edges from `FirstEdge` on, and returns the undecided candidates. Read
    // as unsigned, a negative excess is large, so one minimum finds an excess from 0 to 3D at any
    // edge.
    template <int FirstEdge>
    std::uint32_t test_rounded(const Shorts* at, Size first, Masks& masks) const {
        const auto squared = [&](Size j) {
            Shorts total = high_square(Shorts::load(candidates_[0] + j) - at[0]);
            for (int a = 1; a < Dim; ++a)
                total = saturated_sum(total, high_square(Shorts::load(candidates_[a] + j) - at[a]));
            return total;
        };
        const Bytes surely_beyond = Bytes::all(max_underestimate + max_overestimate + 1);
        std::uint32_t undecided = 0;
        for (Size j = 0; j < block; j += 2 * Shorts::lanes) {
            Shorts a = squared(first + j), b = squared(first + j + Shorts::lanes);
            arrange_for_narrowing(a, b);
            Bytes smallest = surely_beyond;
            for (int e = FirstEdge; e < Edges; ++e) {
                const Bytes excess = narrow(saturated_sum(a, excess_offsets_[e]),
                                            saturated_sum(b, excess_offsets_[e]));
                masks[e] |= negative(excess) << j;
                smallest = unsigned_min(smallest, excess);
            }
            undecided |= negative(smallest - surely_beyond) << j;
        }
        return undecided;
    }

    bool rounded_ = false;
    Shorts excess_offsets_[Edges]; // 2D - E for each edge
    alignas(32) std::int16_t candidates_[Dim ? Dim : 1][CandidateBatch::max_batch];
    std::int16_t targets_[Dim ? Dim : 1][leaf_capacity];
#endif
};

} // namespace spbss
