#include "scatter/pair_sums.hpp"

#include "scatter/narrow_shells.hpp"
#include "scatter/weighted_sums.hpp"
#include "scatter/wide_shells.hpp"

namespace spbss {
namespace {

// From this width on, in sides of the targets' box, whole quads save more than lists do.
constexpr double wide_shell = 0.5;
constexpr Size max_slabs = 10; // so that each has tasks for many threads

// Groups the shells into runs in which each begins where the one before it ends.
std::vector<ShellRun> runs_of(const std::vector<Shell>& shells) {
    std::vector<ShellRun> runs;
    for (Size s = 0; s < static_cast<Size>(shells.size()); ++s) {
        SPBSS_ASSERT(s == 0 || shells[s - 1].high <= shells[s].low);
        if (s == 0 || runs.back().count == ShellRun::longest || shells[s].low != shells[s - 1].high)
            runs.push_back({s, 0, {shells[s].low}, 0});
        ShellRun& run = runs.back();
        run.edges[++run.count] = shells[s].high;
        const auto radius = [&](int e) { return std::sqrt(std::max(run.edges[e], 0.0)); };
        run.width = (radius(run.count) - radius(0)) / run.count;
    }
    return runs;
}

bool is_wide(const ShellRun& run, const SiteIndex& index, Size leaf) {
    return run.width >= wide_shell * index.longest_side(leaf);
}

// Judges from every seventh leaf whether sorting into quads will pay. Wide shells come out right
// without quads too, only more slowly.
bool needs_quads(const SiteIndex& index, const std::vector<Shell>& shells) {
    Size wide = 0, seen = 0;
    const std::vector<ShellRun> runs = runs_of(shells);
    for (Size leaf = 0; leaf < index.n_leaves(); leaf += 7, ++seen)
        for (const ShellRun& run : runs)
            wide += is_wide(run, index, leaf);
    return 20 * wide > seen;
}

double reach_of(const KernelSet& kernels) {
    double squared = 0;
    for (const Shell& shell : kernels.shells)
        squared = std::max(squared, shell.high);
    for (const WeightedKernel& kernel : kernels.weighted)
        squared = std::max(squared, kernel.shell.high);
    return std::sqrt(squared);
}

Size first_partner(const PairRequest& request, Size leaf) { return request.differences ? 0 : leaf; }

// Lists the candidates for a compact run of leaves from `leaf` on, and returns where the run ends.
Size search_run(const SiteIndex& index, const PairRequest& request, Size leaf, Size end,
                std::vector<Id>& candidates) {
    const double reach = reach_of(request.kernels);
    const std::int64_t* const links = request.links.row(index.segment(leaf));
    end = index.run_end(leaf, end, reach);
    candidates.clear();
    for (Size k = 0; k < request.links.columns; ++k)
        if (links[k] >= 0)
            index.search(leaf, end, links[k], first_partner(request, leaf), reach, candidates);
    return end;
}

// Each thread has one Worker, which owns its scratch space. It sums each point's neighbours,
// leaf by leaf, and multiplies a block of points by its sums.
//
// For products each pair is met once, from its earlier point. For differences it is met from both
// ends, because the sum of (y_i - y_j)(y_i - y_j)' is that of y_i (y_i - y_j)' over both orders.
class Worker {
  public:
    Worker(const SiteIndex& index, const SortedRows& data, const PairRequest& request)
        : index_(index), data_(data), request_(request), n_kernels_(request.kernels.size()),
          stride_(padded(data.columns())), targets_{index, data, request.differences},
          batch_(targets_), runs_(runs_of(request.kernels.shells)),
          block_rows_(std::clamp<Size>(4096 / (n_kernels_ * stride_), 2 * leaf_capacity,
                                       8 * leaf_capacity)),
          sums_(n_kernels_ * block_rows_, stride_), totals_(n_kernels_, 2),
          accumulators_(n_kernels_), reach_(reach_of(request.kernels)) {
        if (!request.kernels.weighted.empty())
            weighted_.emplace(request.kernels.sphere_radius, batch_);
    }

    void run(Size first_leaf, Size end_leaf, Output matrices, Output totals, Job& job) {
        totals_.set_zero();
        Size block_begin = index_.begin(first_leaf);
        for (Size leaf = first_leaf, searched = leaf; leaf < end_leaf; ++leaf) {
            if (leaf == searched)
                searched = search_run(index_, request_, leaf, end_leaf, candidates_);
            add_leaf(leaf, index_.begin(leaf) - block_begin, job);
            const Size end = index_.begin(leaf + 1);
            if (leaf + 1 == end_leaf ||
                end + padded(index_.size(leaf + 1)) - block_begin > block_rows_) {
                multiply(block_begin, end - block_begin, matrices);
                block_begin = end;
                job.checkpoint();
            }
        }
        add_up(totals_, totals);
    }

  private:
    void add_leaf(Size leaf, Size offset, Job& job) {
        SPBSS_ASSERT(offset + padded(index_.size(leaf)) <= block_rows_); // whole quads are written
        index_.filter_by_box(candidates_, leaf, first_partner(request_, leaf), reach_,
                             targets_.near);
        const Size segment = index_.segment(leaf), n_links = request_.links.columns;
        const std::int64_t* const links = request_.links.row(segment);
        targets_.own_pairs = std::count(links, links + n_links, segment) > 0;
        targets_.leaf = leaf;
        for (Size c = 0; c < n_kernels_; ++c)
            accumulators_[c] = {
                sums_.block(c * block_rows_ + offset, 0, index_.size(leaf), stride_),
                totals_.row(c)};
        for (const ShellRun& run : runs_) {
            if (!is_wide(run, index_, leaf)) {
                sum_narrow_shells(run, batch_, &accumulators_[run.first], job);
                continue;
            }
            if (!wide_)
                wide_.emplace(targets_);
            wide_->sum(run, &accumulators_[run.first], job);
        }
        const Accumulator* accumulator = accumulators_.data() + request_.kernels.shells.size();
        for (const WeightedKernel& kernel : request_.kernels.weighted)
            weighted_->sum(kernel, *accumulator++, job);
    }

    // Adds the products y_i t_i' of a block of points to the matrices.
    void multiply(Size begin, Size count, Output matrices) {
        const Size width = matrices.columns;
        for (Size c = 0; c < n_kernels_; ++c) {
            for (Size set = 0; set < request_.n_sets; ++set)
                add_transposed_product(
                    data_.block(begin, count).block(0, set * width, count, width),
                    sums_.block(c * block_rows_, set * width, count, width),
                    matrices.block((c * request_.n_sets + set) * width, 0, width, width));
        }
    }

    const SiteIndex& index_;
    const SortedRows& data_;
    const PairRequest& request_;
    const Size n_kernels_;
    const Size stride_;
    Targets targets_;
    CandidateBatch batch_;
    const std::vector<ShellRun> runs_;
    std::optional<WideShells> wide_;
    std::optional<WeightedSums> weighted_;
    const Size block_rows_;
    Matrix sums_, totals_;
    std::vector<Accumulator> accumulators_;
    const double reach_;
    std::vector<Id> candidates_; // for the present run of leaves
};

// Lists the groups of leaves whose rows are read in summing the leaves from `first` to `end`.
std::vector<Size> groups_in_reach(const SiteIndex& index, const PairRequest& request, Size first,
                                  Size end, Job& job) {
    constexpr Size size = SortedRows::group_leaves;
    std::vector<std::atomic<bool>> needed(ceil_div(index.n_leaves(), size));
    for (Size group = first / size; group * size < end; ++group)
        needed[group].store(true, std::memory_order_relaxed);
    if (end - first < index.n_leaves())
        job.for_ranges(end - first, 8 * size, [&](Size from, Size to, int) {
            std::vector<Id> candidates;
            for (Size leaf = first + from; leaf < first + to;) {
                leaf = search_run(index, request, leaf, first + to, candidates);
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

} // namespace

void pair_sums(SiteIndex& index, Stored x, const AffineMap& map, const PairRequest& request,
               Output matrices, Output totals, Job& job) {
    if (needs_quads(index, request.kernels.shells))
        index.make_quads(job);
    const Size n = x.rows, r = map.outputs(), n_leaves = index.n_leaves();
    const Size tasks =
        partial_sum_count(ceil_div(n_leaves, 8), matrices.rows * matrices.columns, n * r);
    const auto first_leaf = [&](Size task) { return n_leaves * task / tasks; };
    Matrix parts(tasks * matrices.rows, matrices.columns), part_totals(tasks * totals.rows, 2);
    std::atomic<Size> done{0};

    // A slab is a run of whole tasks, so the sums do not depend on the number of slabs.
    const Size bytes = n * padded(r) * Size{sizeof(double)};
    const Size slabs = std::min({ceil_div(bytes, request.slab_bytes), max_slabs, tasks});
    for (Size slab = 0; slab < slabs; ++slab) {
        const Size begin = tasks * slab / slabs, end = tasks * (slab + 1) / slabs;
        const auto groups =
            groups_in_reach(index, request, first_leaf(begin), first_leaf(end), job);
        const SortedRows rows(index, groups, x, map, job);
        std::vector<std::unique_ptr<Worker>> workers(job.threads());
        job.for_each(end - begin, [&](Size i, int thread) {
            const Size task = begin + i;
            auto& worker = workers[thread];
            if (!worker)
                worker = std::make_unique<Worker>(index, rows, request);
            worker->run(first_leaf(task), first_leaf(task + 1),
                        parts.block(task * matrices.rows, 0, matrices.rows, matrices.columns),
                        part_totals.block(task * totals.rows, 0, totals.rows, 2), job);
            job.set_progress(static_cast<double>(++done) / static_cast<double>(tasks));
        });
    }
    add_up(parts, matrices);
    add_up(part_totals, totals);
    // Wide shells are found by subtraction, which leaves rounding error where there is no pair.
    for (Size c = 0, each = matrices.rows / totals.rows; c < totals.rows; ++c)
        if (totals.row(c)[0] == 0)
            scale(matrices.block(c * each, 0, each, matrices.columns), 0);
    if (request.differences) {
        scale(matrices, -1);
        scale(totals, 0.5);
    }
}

} // namespace spbss
