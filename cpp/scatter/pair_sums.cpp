#include "scatter/pair_sums.hpp"

#include "scatter/gauss_grid.hpp"
#include "scatter/leaf_sums.hpp"
#include "scatter/strip_sums.hpp"

namespace spbss {
namespace {

constexpr Size max_slabs = 10; // so that each has tasks for many threads

// Strips and grids have an error of a few units in the last place of y^2 for each pair. If the mean
// of (y_i - y_j)^2 is a smaller share of that of y^2 than this, they are not precise enough.
constexpr double least_differences = 1e-6;

double reach_of(const KernelSet& kernels) {
    double squared = 0;
    for (const Shell& shell : kernels.shells)
        squared = std::max(squared, shell.high);
    for (const WeightedKernel& kernel : kernels.weighted)
        squared = std::max(squared, kernel.shell.high);
    return std::sqrt(squared);
}

// Lists the groups of leaves that hold those from `first` to `end`, and the leaves in their reach.
// Without `earlier`, it looks only ahead.
std::vector<Size> groups_in_reach(const SiteIndex& index, const PairRequest& request, Size first,
                                  Size end, bool earlier, Job& job) {
    constexpr Size size = SortedRows::group_leaves;
    const double reach = reach_of(request.kernels);
    std::vector<std::atomic<bool>> needed(ceil_div(index.n_leaves(), size));
    for (Size group = first / size; group * size < end; ++group)
        needed[group].store(true, std::memory_order_relaxed);
    if (end - first < index.n_leaves())
        job.for_ranges(end - first, 8 * size, [&](Size from, Size to, int) {
            std::vector<Id> candidates;
            for (Size leaf = first + from; leaf < first + to;) {
                leaf = search_run(index, request, reach, leaf, first + to, earlier ? 0 : leaf,
                                  candidates);
                for (const Id other : candidates)
                    needed[other / size].store(true, std::memory_order_relaxed);
            }
        });
    std::vector<Size> groups;
    for (Size group = 0; group < static_cast<Size>(needed.size()); ++group)
        if (needed[group])
            groups.push_back(group);
    return groups;
}

void scale(Output m, double factor) {
    for (Size i = 0; i < m.rows; ++i)
        for (Size j = 0; j < m.columns; ++j)
            m.row(i)[j] *= factor;
}

// Does what pair_sums() does, without a grid. A task is a range of leaves, with the patches that
// begin in it.
void sum_neighbors(const SiteIndex& index, const Patches& patches, Stored x, const AffineMap& map,
                   const PairRequest& request, Output matrices, Output totals, Job& job) {
    const std::vector<ShellRun>& wide_runs = patches.wide_runs();
    const Size n = x.rows, r = map.outputs(), n_leaves = index.n_leaves();
    const Size tasks =
        partial_sum_count(ceil_div(n_leaves, 8), matrices.rows * matrices.columns, n * r);
    const auto first_leaf = [&](Size task) { return n_leaves * task / tasks; };
    Matrix parts(tasks * matrices.rows, matrices.columns), part_totals(tasks * totals.rows, 2);
    std::atomic<Size> done{0};

    // A slab is a run of whole tasks, so the sums do not depend on the number of slabs.
    const Size bytes = n * padded(r) * Size{sizeof(double)};
    const Size slabs = std::min({ceil_div(bytes + 1, request.slab_bytes), max_slabs, tasks});
    for (Size slab = 0; slab < slabs; ++slab) {
        const Size begin = tasks * slab / slabs, end = tasks * (slab + 1) / slabs;
        Size end_leaf = first_leaf(end); // or that of the slab's last patch, if it goes farther
        if (const auto* const next = patches.from(end_leaf); next != patches.from(0))
            end_leaf = std::max(end_leaf, next[-1].end);
        const auto groups = groups_in_reach(index, request, first_leaf(begin), end_leaf,
                                            request.differences || !wide_runs.empty(), job);
        const SortedRows rows(index, groups, x, map, job);
        std::vector<std::unique_ptr<LeafSums>> leaf_sums(job.threads());
        std::vector<std::unique_ptr<StripSums>> strip_sums(job.threads());
        job.for_each(end - begin, [&](Size i, int thread) {
            const Size task = begin + i, first = first_leaf(task), last = first_leaf(task + 1);
            const Output part = parts.block(task * matrices.rows, 0, matrices.rows, parts.columns);
            Matrix counts(totals.rows, 2);
            if (!leaf_sums[thread])
                leaf_sums[thread] = std::make_unique<LeafSums>(index, rows, request, patches);
            leaf_sums[thread]->add(first, last, part, counts, job);
            for (auto patch = patches.from(first); patch != patches.from(last); ++patch) {
                for (const ShellRun& run : wide_runs) {
                    if (!patches.is_wide(run, patch->first))
                        continue;
                    if (!strip_sums[thread])
                        strip_sums[thread] =
                            std::make_unique<StripSums>(index, rows, request, patches);
                    strip_sums[thread]->add(run, patch->first, patch->end, part, counts, job);
                }
            }
            add_up(counts, part_totals.block(task * totals.rows, 0, totals.rows, 2));
            job.set_progress(static_cast<double>(++done) / static_cast<double>(tasks));
        });
    }
    add_up(parts, matrices);
    add_up(part_totals, totals);
    if (request.differences) {
        scale(matrices, -1);
        scale(totals, 0.5);
    }
}

// Counts the pairs in a shell, by summing rows of no columns over it.
double count_pairs(const SiteIndex& index, Stored x, const PairRequest& request, const Shell& shell,
                   Job& job) {
    const Matrix centre(1, x.columns), none(x.columns, 0), matrix(0, 0), totals(1, 2);
    const Input to_nothing = none;
    sum_neighbors(index, Patches(index, {shell}), x, AffineMap(centre.data, x.columns, &to_nothing),
                  {{{shell}, {}, 0}, request.links, false, 1, request.slab_bytes}, matrix, totals,
                  job);
    return totals.data[0];
}

// Says whether each column's squared differences are large enough, beside its squares, to survive
// the rounding of sums of whole rows.
bool differences_are_precise(Stored x, const AffineMap& map, const PairRequest& request,
                             Output matrices, Input totals, Job& job) {
    const Matrix sums(1, map.outputs()), products(map.outputs(), map.outputs());
    moments(x, map, sums.data, products, job);
    for (Size c = 0; c < totals.rows; ++c)
        for (Size j = 0; j < map.outputs(); ++j) {
            const double differences =
                request.matrices_of(c, matrices).row(j)[j % matrices.columns];
            const double mean_square = products.row(j)[j] / static_cast<double>(x.rows);
            if (differences < least_differences * mean_square * totals.row(c)[1])
                return false;
        }
    return true;
}

} // namespace

void pair_sums(const SiteIndex& index, Stored x, const AffineMap& map, const PairRequest& request,
               Output matrices, Output totals, Job& job) {
    const auto matrices_of = [&](Size c) { return request.matrices_of(c, matrices); };
    const Size n_shells = static_cast<Size>(request.kernels.shells.size());
    std::vector<std::optional<GaussGrid>> grids(n_shells);
    PairRequest rest = request;
    rest.kernels.weighted.clear();
    for (const WeightedKernel& kernel : request.kernels.weighted)
        if (!grids.emplace_back(GaussGrid::if_quicker(index, request, kernel, map.outputs(), job)))
            rest.kernels.weighted.push_back(kernel);

    // The sums of the kernels without a grid are made in the first rows, and then moved into place.
    const Patches patches(index, request.kernels.shells);
    Size left = rest.kernels.size();
    if (left > 0)
        sum_neighbors(index, patches, x, map, rest,
                      matrices.block(0, 0, left * matrices_of(0).rows, matrices.columns),
                      totals.block(0, 0, left, 2), job);
    for (Size c = totals.rows - 1; c >= 0; --c) {
        if (grids[c]) {
            grids[c]->sum(x, map, matrices_of(c), job);
            const Shell& shell = request.kernels.weighted[c - n_shells].shell;
            totals.row(c)[0] = count_pairs(index, x, request, shell, job);
            totals.row(c)[1] = grids[c]->sum_of_squares();
        } else if (--left < c) {
            add_up(matrices_of(left), matrices_of(c));
            add_up(totals.block(left, 0, 1, 2), totals.block(c, 0, 1, 2));
        }
        // Strips work by subtraction, which leaves rounding error where there is no pair.
        if (totals.row(c)[0] == 0)
            scale(matrices_of(c), 0);
    }

    const bool by_lists =
        rest.kernels.size() == request.kernels.size() && patches.wide_runs().empty();
    if (request.differences && !by_lists &&
        !differences_are_precise(x, map, request, matrices, totals, job))
        sum_neighbors(index, Patches(index, {}), x, map, request, matrices, totals, job);
}

} // namespace spbss
