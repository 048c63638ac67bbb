#include "scatter/sorted_rows.hpp"

#include "base/simd.hpp"

namespace spbss {
namespace {

Size end_leaf(const SiteIndex& index, Size group) {
    return std::min(index.n_leaves(), (group + 1) * SortedRows::group_leaves);
}

} // namespace

SortedRows::SortedRows(const SiteIndex& index, const std::vector<Size>& groups, Stored x,
                       const AffineMap& map, Job& job)
    : columns_(map.outputs()), stride_(padded(columns_)), leaf_sums_(index.n_leaves() * stride_),
      pages_(ceil_div(x.rows, page_rows)) {
    std::vector<Size> used;
    for (const Size group : groups) {
        const Size first = index.begin(group * group_leaves) >> page_bits;
        const Size last = (index.begin(end_leaf(index, group)) - 1) >> page_bits;
        for (Size page = used.empty() ? first : std::max(first, used.back() + 1); page <= last;
             ++page)
            used.push_back(page);
    }
    const Size count = static_cast<Size>(used.size());
    const Size last_rows = std::min(page_rows, x.rows - used.back() * page_rows);
    rows_ = Buffer<double>(((count - 1) * page_rows + last_rows) * stride_);
    for (Size i = 0; i < count; ++i)
        pages_[used[i]] = rows_.data() + i * page_rows * stride_;

    const Size step = ceil_div((1 << 15) / group_leaves, stride_);
    job.for_ranges(static_cast<Size>(groups.size()), step, [&](Size begin, Size end, int) {
        Matrix scratch = map.make_scratch();
        for (Size i = begin; i < end; ++i)
            gather(index, groups[i], x, map, scratch);
    });
}

void SortedRows::gather(const SiteIndex& index, Size group, Stored x, const AffineMap& map,
                        Matrix& scratch) {
    const Size first = group * group_leaves, end = end_leaf(index, group);
    const Size begin = index.begin(first), stride = stride_;
    const Output rows{table().row(begin), index.begin(end) - begin, columns_, stride};
    map.apply(x, index.points().order.data() + begin, rows, scratch);
    for (Size leaf = first; leaf < end; ++leaf) {
        const double* const own = rows.row(index.begin(leaf) - begin);
        for (Size j = 0, size = index.size(leaf); j < stride; j += lanes) {
            const Vec origin = Vec::load(own + j);
            Vec total = Vec::all(0);
            for (Size i = 1; i < size; ++i)
                total = total + (Vec::load(own + i * stride + j) - origin);
            total.store(leaf_sums_.data() + leaf * stride + j);
        }
    }
}

} // namespace spbss
