#include "scatter/leaf_sums.hpp"

#include "scatter/narrow_shells.hpp"

namespace spbss {

Size search_run(const SiteIndex& index, const PairRequest& request, double reach, Size leaf,
                Size end, Size first, std::vector<Id>& candidates) {
    const std::int64_t* const links = request.links.row(index.segment(leaf));
    end = index.run_end(leaf, end, reach);
    candidates.clear();
    for (Size k = 0; k < request.links.columns; ++k)
        if (links[k] >= 0)
            index.search(leaf, end, links[k], first, reach, candidates);
    return end;
}

LeafSums::LeafSums(const SiteIndex& index, const SortedRows& data, const PairRequest& request,
                   const Patches& patches)
    : index_(index), data_(data), request_(request), patches_(patches),
      targets_{index, data, request.differences}, batch_(targets_) {
    const auto take = [&](Size kernel, double squared_reach) {
        kernels_.push_back(kernel);
        reach_ = std::max(reach_, std::sqrt(squared_reach));
    };
    for (const ShellRun& run : runs_of(request.kernels.shells))
        if (!patches.is_wide_everywhere(run)) {
            runs_.push_back(run);
            for (int s = 0; s < run.count; ++s)
                take(run.first + s, run.edges[s + 1]);
        }
    Size number = static_cast<Size>(request.kernels.shells.size());
    for (const WeightedKernel& kernel : request.kernels.weighted)
        take(number++, kernel.shell.high);
    if (!request.kernels.weighted.empty())
        weighted_.emplace(request.kernels.sphere_radius, batch_);

    const Size count = static_cast<Size>(kernels_.size()), stride = padded(data.columns());
    block_rows_ = std::clamp<Size>(4096 / std::max<Size>(count * stride, 1), 2 * leaf_capacity,
                                   8 * leaf_capacity);
    sums_ = Matrix(count * block_rows_, stride);
    accumulators_.resize(count);
}

void LeafSums::add(Size first, Size end, Output matrices, Output totals, Job& job) {
    if (kernels_.empty())
        return;
    Size block_begin = 0, count = 0;
    const auto multiply = [&] {
        for (Size c = 0; count > 0 && c < static_cast<Size>(kernels_.size()); ++c)
            add_products_by_set(data_.block(block_begin, count),
                                sums_.block(c * block_rows_, 0, count, sums_.columns),
                                request_.matrices_of(kernels_[c], matrices));
        count = 0;
        job.checkpoint();
    };
    for (Size leaf = first, searched = leaf; leaf < end; ++leaf) {
        const auto has_work = [&](const ShellRun& run) { return is_target(run, leaf); };
        if (!weighted_ && std::none_of(runs_.begin(), runs_.end(), has_work))
            continue;
        if (block_begin + count < index_.begin(leaf) || count + index_.size(leaf) > block_rows_) {
            multiply();
            block_begin = index_.begin(leaf);
        }
        if (leaf >= searched)
            searched = search_run(index_, request_, reach_, leaf, end,
                                  request_.differences ? 0 : leaf, candidates_);
        add_leaf(leaf, count, totals, job);
        count += index_.size(leaf);
    }
    multiply();
}

void LeafSums::add_leaf(Size leaf, Size offset, Output totals, Job& job) {
    index_.filter_by_box(candidates_, leaf, request_.differences ? 0 : leaf, reach_, near_);
    const bool own_pairs = request_.pairs_within(index_.segment(leaf));
    targets_.leaf = leaf;
    for (Size c = 0; c < static_cast<Size>(kernels_.size()); ++c)
        accumulators_[c] = {
            sums_.block(c * block_rows_ + offset, 0, index_.size(leaf), sums_.columns),
            totals.row(kernels_[c])};
    const Accumulator* accumulator = accumulators_.data();
    for (const ShellRun& run : runs_) {
        targets_.own_pairs = own_pairs && !patches_.is_wide(run, leaf);
        targets_.near.assign(near_.begin(), is_target(run, leaf) ? near_.end() : near_.begin());
        if (patches_.is_wide_somewhere(run)) {
            std::vector<NearLeaf>& near = targets_.near;
            const auto wide = [&](const NearLeaf& each) {
                return patches_.is_wide(run, each.leaf);
            };
            near.erase(std::remove_if(near.begin(), near.end(), wide), near.end());
        }
        sum_narrow_shells(run, batch_, accumulator, job);
        accumulator += run.count;
    }
    targets_.own_pairs = own_pairs;
    targets_.near.swap(near_);
    for (const WeightedKernel& kernel : request_.kernels.weighted)
        weighted_->sum(kernel, *accumulator++, job);
}

} // namespace spbss
