// Holds the mapped rows in the order of the index, for the sums over pairs.
//
// A sorted copy of all the rows would be larger than the input. So it may hold only some groups of
// consecutive leaves: a slab, and those within reach of it. The idiom is a page table. The pages of
// positions that are in use are packed in their order, so consecutive rows stay consecutive.
#pragma once

#include <vector>

#include "search/site_index.hpp"

namespace spbss {

class SortedRows {
  public:
    static constexpr Size group_leaves = 32; // which are gathered together, in cache

    // A Table finds the rows. Loops take a copy, which no store of theirs can change.
    struct Table {
        double* const* pages;
        Size stride;
        double* row(Size position) const {
            SPBSS_ASSERT(pages[position >> page_bits] != nullptr);
            return pages[position >> page_bits] + (position & (page_rows - 1)) * stride;
        }
    };

    // Gathers the listed groups, which ascend.
    SortedRows(const SiteIndex& index, const std::vector<Size>& groups, Stored x,
               const AffineMap& map, Job& job);

    Size columns() const { return columns_; }
    Table table() const { return {pages_.data(), stride_}; }
    const double* row(Size position) const { return table().row(position); }
    Input block(Size position, Size count) const {
        return {row(position), count, columns_, stride_};
    }

  private:
    static constexpr Size page_bits = 10, page_rows = 1 << page_bits;

    Size columns_, stride_;
    Buffer<double> rows_;
    std::vector<double*> pages_;
};

} // namespace spbss
