#include "scatter/pair_sums.hpp"

#include "scatter/narrow_shells.hpp"
#include "scatter/weighted_sums.hpp"
#include "scatter/wide_shells.hpp"

namespace spbss {
namespace {

// From this width on, in sides of the targets' box, whole quads save more than lists do.
constexpr double wide_shell = 0.5;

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

// Each thread has one Worker, which owns its scratch space. It sums each point's neighbours,
// leaf by leaf, and multiplies a block of points by its sums.
//
// For products each pair is met once, from its earlier point. For differences it is met from both
// ends, because the sum of (y_i - y_j)(y_i - y_j)' is that of y_i (y_i - y_j)' over both orders.
class Worker {
  public:
    Worker(const SiteIndex& index, const SortedRows& data, const PairRequest& request)
        : index_(index), data_(data), request_(request), n_kernels_(request.kernels.size()),
          stride_(padded(data.rows.columns)), targets_{index, data, request.differences},
          batch_(targets_), runs_(runs_of(request.kernels.shells)),
          block_rows_(std::clamp<Size>(4096 / (n_kernels_ * stride_), 2 * leaf_capacity,
                                       8 * leaf_capacity)),
          sums_(n_kernels_ * block_rows_, stride_), totals_(n_kernels_, 2),
          accumulators_(n_kernels_) {
        if (!request.kernels.weighted.empty())
            weighted_.emplace(request.kernels.sphere_radius, batch_);
        for (const Shell& shell : request.kernels.shells)
            reach_ = std::max(reach_, std::sqrt(shell.high));
        for (const WeightedKernel& kernel : request.kernels.weighted)
            reach_ = std::max(reach_, std::sqrt(kernel.shell.high));
    }

    void run(Size first_leaf, Size end_leaf, Output matrices, Output totals, Job& job) {
        totals_.set_zero();
        Size block_begin = index_.begin(first_leaf);
        for (Size leaf = first_leaf, searched = leaf; leaf < end_leaf; ++leaf) {
            if (leaf == searched)
                search(leaf, searched = index_.run_end(leaf, end_leaf, reach_));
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
    Size first_partner(Size leaf) const { return request_.differences ? 0 : leaf; }

    void search(Size begin, Size end) {
        const Size segment = index_.segment(begin);
        targets_.own_pairs = false;
        candidates_.clear();
        for (Size k = 0; k < request_.links.columns; ++k)
            if (const Size other = request_.links.row(segment)[k]; other >= 0) {
                targets_.own_pairs |= other == segment;
                index_.search(begin, end, other, first_partner(begin), reach_, candidates_);
            }
    }

    void add_leaf(Size leaf, Size offset, Job& job) {
        SPBSS_ASSERT(offset + padded(index_.size(leaf)) <= block_rows_); // whole quads are written
        index_.filter_by_box(candidates_, leaf, first_partner(leaf), reach_, targets_.near);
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
                    data_.rows.block(begin, set * width, count, width),
                    sums_.block(c * block_rows_, set * width, count, width),
                    matrices.block((c * request_.n_sets + set) * width, 0, width, width));
        }
    }

    const SiteIndex& index_;
    const SortedRows data_;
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
    double reach_ = 0;
    std::vector<Id> candidates_; // for the present run of leaves
};

// Maps the rows of x into the order of the index, and fills the leaf sums of SortedRows.
void sort_rows(const SiteIndex& index, Input x, const AffineMap& map, Output rows, Output leaf_sums,
               Job& job) {
    constexpr Size leaves_in_cache = 32;
    const Size step = round_up((1 << 15) / rows.stride, leaves_in_cache);
    job.for_ranges(index.n_leaves(), step, [&](Size first, Size last, int) {
        Matrix scratch = map.make_scratch();
        for (Size leaf = first; leaf < last; ++leaf) {
            const Size begin = index.begin(leaf);
            if (leaf % leaves_in_cache == 0) {
                const Size end = index.begin(std::min(last, leaf + leaves_in_cache));
                map.apply(x, index.points().order.data() + begin,
                          rows.block(begin, 0, end - begin, rows.columns), scratch);
            }
            for (Size j = 0; j < rows.stride; j += lanes) {
                const Vec origin = Vec::load(rows.row(begin) + j);
                Vec total = Vec::all(0);
                for (Size i = 1; i < index.size(leaf); ++i)
                    total = total + (Vec::load(rows.row(begin + i) + j) - origin);
                total.store(leaf_sums.row(leaf) + j);
            }
        }
    });
}

void scale(Output m, double factor) {
    for (Size i = 0; i < m.rows; ++i)
        for (Size j = 0; j < m.columns; ++j)
            m.row(i)[j] *= factor;
}

} // namespace

void pair_sums(SiteIndex& index, Input x, const AffineMap& map, const PairRequest& request,
               Output matrices, Output totals, Job& job) {
    if (needs_quads(index, request.kernels.shells))
        index.make_quads(job);
    const Size n = x.rows, r = map.outputs(), stride = padded(r), n_leaves = index.n_leaves();
    const Buffer<double> memory((n + n_leaves) * stride);
    const Output rows{memory.data(), n, r, stride}, leaf_sums{rows.row(n), n_leaves, r, stride};
    sort_rows(index, x, map, rows, leaf_sums, job);

    const Size tasks =
        partial_sum_count(ceil_div(n_leaves, 8), matrices.rows * matrices.columns, n * r);
    Matrix parts(tasks * matrices.rows, matrices.columns), part_totals(tasks * totals.rows, 2);
    std::vector<std::unique_ptr<Worker>> workers(job.threads());
    std::atomic<Size> done{0};
    job.for_each(tasks, [&](Size task, int thread) {
        auto& worker = workers[thread];
        if (!worker)
            worker = std::make_unique<Worker>(index, SortedRows{rows, leaf_sums}, request);
        worker->run(n_leaves * task / tasks, n_leaves * (task + 1) / tasks,
                    parts.block(task * matrices.rows, 0, matrices.rows, matrices.columns),
                    part_totals.block(task * totals.rows, 0, totals.rows, 2), job);
        job.set_progress(static_cast<double>(++done) / static_cast<double>(tasks));
    });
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
