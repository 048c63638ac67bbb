#include "scatter/shell_sums.hpp"

namespace spbss {
namespace {

constexpr Size list_capacity = Neighborhood::max_batch + 2 * Neighborhood::step;

// to += the listed rows, less the origin for differences, over a panel of `Vectors` vectors.
// The list is filled up to a multiple of 4 with the origin.
template <int Vectors, bool Differences>
void add_listed(const double* rows, Size stride, const std::uint16_t* list, Size count, Size origin,
                double* to) {
    Vec even[Vectors], odd[Vectors];
    for (int v = 0; v < Vectors; ++v) {
        even[v] = Vec::load(to + v * lanes);
        odd[v] = Vec::all(0);
    }
    const auto term = [&](Size k, int v) {
        const Vec value = Vec::load(rows + list[k] * stride + v * lanes);
        return Differences ? value - Vec::load(rows + origin * stride + v * lanes) : value;
    };
    for (Size k = 0; k < count; k += 4)
        for (int v = 0; v < Vectors; ++v) {
            even[v] = even[v] + (term(k, v) + term(k + 1, v));
            odd[v] = odd[v] + (term(k + 2, v) + term(k + 3, v));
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
                if constexpr (constant<decltype(count)> > 0)
                    add_run<constant<decltype(dim)>, constant<decltype(count)>>(
                        run, channels + run.first, job);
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
        if (n_shared[s] > 0) {
            batch_.share(shared_.row(s), n_shared[s], channels[s].sums);
            std::fill_n(shared_.row(s), batch_.stride, 0.0);
        }
        channels[s].totals[0] += static_cast<double>(n_shared[s] * batch_.n_targets());
        channels[s].totals[1] = channels[s].totals[0];
    }
}

// First lists each target's candidates by shell, without a branch, and then adds the listed rows.
template <int Dim, int Count> void ShellSums::add_batch(const Run& run, const Channel* channels) {
    const Size size = batch_.size(), pitch = size + Neighborhood::step;
    const auto list = [&](Size target, int s) { return &lists_[(target * Count + s) * pitch]; };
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
            std::fill_n(ends[s], 4, static_cast<std::uint16_t>(batch_.origin(i)));
            lengths[i][s] = ends[s] - list(i, s);
            channels[s].totals[0] += static_cast<double>(lengths[i][s]);
        }
    });

    const Input rows = batch_.rows();
    const auto add_all = [&](auto differences) {
        for_panels<4>(rows.stride, [&](auto vectors, Size column) {
            for (int s = 0; s < Count; ++s)
                for (Size i = 0; i < batch_.n_targets(); ++i)
                    add_listed<constant<decltype(vectors)>, constant<decltype(differences)>>(
                        rows.data + column, rows.stride, list(i, s), lengths[i][s],
                        batch_.origin(i), channels[s].sums.row(i) + column);
        });
    };
    if (batch_.differences())
        add_all(std::true_type{});
    else
        add_all(std::false_type{});
}

} // namespace spbss
