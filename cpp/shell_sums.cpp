#include "shell_sums.hpp"

namespace spbss {
namespace {

constexpr Size list_capacity = Neighborhood::max_batch + 2 * Neighborhood::step;

// to += the listed rows, for a panel of `Vectors` vectors. The list has a multiple of 4 entries.
template <int Vectors>
void add_listed(const double* rows, Size stride, const std::uint16_t* list, Size count,
                double* to) {
    Vec even[Vectors], odd[Vectors];
    for (int v = 0; v < Vectors; ++v) {
        even[v] = Vec::load(to + v * lanes);
        odd[v] = Vec::all(0);
    }
    for (Size k = 0; k < count; k += 4) {
        const double *a = rows + list[k] * stride, *b = rows + list[k + 1] * stride;
        const double *c = rows + list[k + 2] * stride, *d = rows + list[k + 3] * stride;
        for (int v = 0; v < Vectors; ++v) {
            even[v] = even[v] + (Vec::load(a + v * lanes) + Vec::load(b + v * lanes));
            odd[v] = odd[v] + (Vec::load(c + v * lanes) + Vec::load(d + v * lanes));
        }
    }
    for (int v = 0; v < Vectors; ++v)
        (even[v] + odd[v]).store(to + v * lanes);
}

} // namespace

ShellSums::ShellSums(const std::vector<Shell>& shells, Neighborhood& batch)
    : batch_(batch), shared_(max_run, batch.stride),
      lists_(leaf_capacity * max_run * list_capacity) {
    for (Size s = 0; s < static_cast<Size>(shells.size()); ++s) {
        if (s == 0 || runs_.back().count == max_run || shells[s].low != shells[s - 1].high)
            runs_.push_back({s, 0, {shells[s].low}});
        Run& run = runs_.back();
        run.edges[++run.count] = shells[s].high;
    }
}

void ShellSums::add(const Channel* channels, Job& job) {
    for (const Run& run : runs_)
        with_constant<3>(batch_.dimensions, [&](auto dim) {
            with_constant<max_run>(run.count, [&](auto count) {
                if constexpr (decltype(count)::value > 0)
                    add_run<decltype(dim)::value, decltype(count)::value>(run, channels + run.first,
                                                                          job);
            });
        });
}

template <int Dim, int Count>
void ShellSums::add_run(const Run& run, const Channel* channels, Job& job) {
    Size n_shared[Count] = {}, n_batches = 0;
    batch_.gather<Dim, true>(
        run.edges, Count,
        [&] {
            add_batch<Dim, Count>(run, channels);
            if (++n_batches % 64 == 0)
                job.checkpoint();
        },
        [&](int shell, Size count) {
            n_shared[shell] += count;
            return shared_.row(shell);
        });
    for (int s = 0; s < Count; ++s) {
        double pairs = 0;
        for (Size i = 0; i < batch_.n_targets(); ++i)
            pairs += channels[s].degrees[i] += static_cast<double>(n_shared[s]);
        channels[s].totals[0] += pairs;
        channels[s].totals[1] += pairs;
        if (n_shared[s] == 0)
            continue;
        for (Size i = 0; i < batch_.n_targets(); ++i)
            for (Size j = 0; j < batch_.stride; j += lanes) {
                double* to = channels[s].sums.row(i) + j;
                (Vec::load(to) + Vec::load(shared_.row(s) + j)).store(to);
            }
        std::fill_n(shared_.row(s), batch_.stride, 0.0);
    }
}

// First lists each target's candidates by shell, without a branch, and then adds the listed rows.
template <int Dim, int Count> void ShellSums::add_batch(const Run& run, const Channel* channels) {
    const Size size = batch_.size(), pitch = size + Neighborhood::step;
    const auto list = [&](Size target, int s) { return &lists_[(target * Count + s) * pitch]; };
    const auto zero_row = static_cast<std::uint16_t>(batch_.zero_row());
    Size lengths[leaf_capacity][Count];
    Vec edges[Count + 1];
    for (int e = 0; e <= Count; ++e)
        edges[e] = Vec::all(run.edges[e]);

    batch_.for_targets([&](Size i, Size first) {
        const Distances<Dim> distances(batch_, i);
        std::uint16_t* ends[Count];
        for (int s = 0; s < Count; ++s)
            ends[s] = list(i, s);
        for (Size j = first; j < size; j += Neighborhood::step) {
            const Vec a = distances.squared(j), b = distances.squared(j + lanes);
            unsigned inner = at_most(a, edges[0]) | at_most(b, edges[0]) << lanes;
            for (int s = 0; s < Count; ++s) {
                const unsigned outer = at_most(a, edges[s + 1]) | at_most(b, edges[s + 1]) << lanes;
                ends[s] = append_positions(ends[s], outer ^ inner, j);
                inner = outer;
            }
        }
        for (int s = 0; s < Count; ++s) {
            std::fill_n(ends[s], 4, zero_row);
            lengths[i][s] = ends[s] - list(i, s);
            channels[s].degrees[i] += static_cast<double>(lengths[i][s]);
        }
    });

    const Input rows = batch_.rows();
    for_panels<4>(rows.stride, [&](auto vectors, Size column) {
        for (int s = 0; s < Count; ++s)
            for (Size i = 0; i < batch_.n_targets(); ++i)
                add_listed<decltype(vectors)::value>(rows.data + column, rows.stride, list(i, s),
                                                     lengths[i][s],
                                                     channels[s].sums.row(i) + column);
    });
}

} // namespace spbss
