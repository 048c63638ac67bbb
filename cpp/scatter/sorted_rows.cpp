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
    : columns_(map.outputs()), stride_(padded(columns_)), pages_(ceil_div(x.rows, page_rows)) {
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

    if (columns_ == 0)
        return;
    const Size step = ceil_div((1 << 15) / group_leaves, stride_);
    job.for_ranges(static_cast<Size>(groups.size()), step, [&](Size begin, Size end, int) {
        Matrix scratch = map.make_scratch();
        for (Size i = begin; i < end; ++i) {
            const Size first = index.begin(groups[i] * group_leaves);
            const Size size = index.begin(end_leaf(index, groups[i])) - first;
            map.apply(x, index.points().order.data() + first,
                      {table().row(first), size, columns_, stride_}, scratch);
        }
    });
}

} // namespace spbss
