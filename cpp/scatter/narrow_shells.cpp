#include "scatter/narrow_shells.hpp"

#include "scatter/edge_test.hpp"

namespace spbss {
namespace {

constexpr Size block = CandidateBatch::block, max_blocks = CandidateBatch::max_batch / block;
constexpr Size group = 4; // lists are filled up to a multiple of this with the target's origin

// Sets `to` to `from` plus the listed rows, over a panel of `Vectors` vectors. For differences, the
// row `origin` is subtracted from each.
template <int Vectors, bool Differences>
inline void add_listed(const double* rows, Size stride, const std::uint8_t* list,
                       const std::uint8_t* end, Size origin, const double* from, double* to) {
    SPBSS_ASSERT((end - list) % group == 0);
    Vec total[Vectors], base[Vectors];
    for (int v = 0; v < Vectors; ++v) {
        total[v] = Vec::load(from + v * lanes);
        base[v] = Vec::load(rows + origin * stride + v * lanes);
    }
    for (; list != end; list += group) {
        const double* row[group];
        for (int r = 0; r < group; ++r)
            row[r] = rows + list[r] * stride;
        for (int v = 0; v < Vectors; ++v) {
            const auto term = [&](int r) {
                const Vec value = Vec::load(row[r] + v * lanes);
                return Differences ? value - base[v] : value;
            };
            total[v] = total[v] + (term(0) + term(1) + term(2) + term(3));
        }
    }
    for (int v = 0; v < Vectors; ++v)
        total[v].store(to + v * lanes);
}

// Members has, for each target, a bit for each candidate in one shell.
using Members = std::uint32_t[leaf_capacity][max_blocks + 1];

// Returns the number of pairs. Target i gets the list from starts[i] to starts[i + 1].
template <int Blocks>
Size list_members(const Members& members, const CandidateBatch& batch, std::uint8_t** starts) {
    const Size origin = batch.origin(0), step = batch.targets.differences;
    std::uint8_t* begin = starts[0];
    Size pairs = 0;
    for (Size i = 0, count = batch.targets.count(); i < count; ++i) {
        std::uint32_t masks[Blocks];
        std::copy_n(members[i], Blocks, masks);
        std::uint8_t* end = begin;
        for (int b = 0; b < Blocks; ++b)
            end = append_positions(end, masks[b], b * block);
        std::memset(end, static_cast<int>(origin + i * step), group);
        pairs += end - begin;
        starts[i + 1] = begin += (end - begin + group - 1) & -group;
    }
    return pairs;
}

// Adds the members of one shell to its accumulator or, for the `first` batch, sets it.
void add_shell(const Members& members, Size n_blocks, const CandidateBatch& batch, bool first,
               const Accumulator& accumulator) {
    std::uint8_t lists[leaf_capacity * CandidateBatch::max_batch + 8];
    std::uint8_t* starts[leaf_capacity + 1];
    starts[0] = lists;
    with_constant<max_blocks>(n_blocks, [&](auto blocks) {
        if constexpr (constexpr int Blocks = constant<decltype(blocks)>; Blocks > 0)
            accumulator.totals[0] +=
                static_cast<double>(list_members<Blocks>(members, batch, starts));
    });
    accumulator.totals[1] = accumulator.totals[0];
    const Input rows = batch.rows();
    const Output sums = accumulator.sums;
    const auto add_all = [&](auto differences) {
        for_panels<4>(rows.stride, [&](auto vectors, Size column) {
            static constexpr double zeros[4 * lanes] = {};
            for (Size i = 0; i < sums.rows; ++i)
                add_listed<constant<decltype(vectors)>, constant<decltype(differences)>>(
                    rows.data + column, rows.stride, starts[i], starts[i + 1], batch.origin(i),
                    first ? zeros : sums.row(i) + column, sums.row(i) + column);
        });
    };
    if (batch.targets.differences)
        add_all(std::true_type{});
    else
        add_all(std::false_type{});
}

// Returns the mask of the candidates in one block that lie within the wedge from a target.
std::uint32_t in_wedge(const WedgeTest& wedge, const Distances<2>& distances, Size first) {
    std::uint32_t mask = 0;
    for (Size j = 0; j < block; j += lanes)
        mask |= wedge.inside(distances.lag(first + j, 0), distances.lag(first + j, 1)) << j;
    return mask;
}

// Tests one batch against the edges of `Count` adjacent shells, and adds it to each of them.
template <int Dim, int Count>
void add_batch(const ShellRun& run, const CandidateBatch& batch, bool first,
               const Accumulator* accumulators) {
    SPBSS_ASSERT(0 < batch.count() && batch.count() <= CandidateBatch::max_batch);
    const EdgeTest<Dim, Count + 1> test(batch, run.edges);
    const Size n_blocks = ceil_div(batch.count(), block),
               n_nearer = ceil_div(batch.n_nearer(), block);
    std::uint32_t relevant[max_blocks];
    std::fill_n(relevant, n_blocks, ~0u);
    relevant[n_blocks - 1] >>= n_blocks * block - batch.count();
    const std::uint32_t first_block = relevant[0];
    Members members[Count];
    for (Size i = 0, count = batch.targets.count(); i < count; ++i) {
        relevant[0] = first_block & batch.partners(i);
        test.for_blocks(i, relevant, n_nearer, [&](Size b, const auto& within) {
            for (int s = 0; s < Count; ++s)
                members[s][i][b] = (within[s + 1] ^ within[s]) & relevant[b];
        });
    }
    if (Dim == 2 && run.wedge) {
        const WedgeTest wedge(*run.wedge);
        for (Size i = 0; i < batch.targets.count(); ++i) {
            const Distances<2> distances(batch, i);
            for (Size b = 0; b < n_blocks; ++b) {
                const std::uint32_t mask = in_wedge(wedge, distances, b * block);
                for (int s = 0; s < Count; ++s)
                    members[s][i][b] &= mask;
            }
        }
    }
    for (int s = 0; s < Count; ++s) {
        // The nearer candidates come first, so an inner shell has no use for the last blocks.
        const Size used = 2 * s + 2 <= Count ? n_nearer : n_blocks;
        add_shell(members[s], std::max<Size>(used, 1), batch, first, accumulators[s]);
    }
}

} // namespace

void sum_narrow_shells(const ShellRun& run, CandidateBatch& batch, const Accumulator* accumulators,
                       Job& job) {
    Size n_batches = 0;
    with_constant<3>(batch.targets.dimensions(), [&](auto dim) {
        const double* const edges = run.edges;
        batch.gather<constant<decltype(dim)>>(
            edges[0], edges[run.count / 2], edges[run.count], run.wedge, [&] {
                with_constant<ShellRun::longest>(run.count, [&](auto count) {
                    if constexpr (constant<decltype(count)> > 0)
                        add_batch<constant<decltype(dim)>, constant<decltype(count)>>(
                            run, batch, n_batches == 0, accumulators);
                });
                if (++n_batches % 64 == 0)
                    job.checkpoint();
            });
    });
    for (int s = 0; n_batches == 0 && s < run.count; ++s)
        accumulators[s].clear();
}

} // namespace spbss
