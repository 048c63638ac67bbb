// Sums over pairs with a wide Gaussian weight, at a cost that does not grow with its radius.
//
// A Gaussian is the convolution of a narrower one, g(h) = exp(-2c h^2), with itself:
//
//     exp(-c |a - b|^2)  =  (4c / pi)^(d/2)  *  integral of g(u - a) g(u - b) du.
//
// The trapezoidal rule on a grid gives that integral to 1e-11. So each row is spread onto the
// nodes near it, G(u) = sum_i g(u - s_i) y_i, and the sum over all pairs is a constant times the
// sum of G(u) G(u)' over the nodes. With W(u) for the same sum of ones, the sum of squared
// differences is that of W(u) g(u - s_i) y_i y_i' - G(u) G(u)'.
//
// The grid is cut into tiles, and only the tiles near a site exist, so empty space costs nothing.
#pragma once

#include <optional>
#include <vector>

#include "scatter/pair_sums.hpp"
#include "scatter/spreading.hpp"

namespace spbss {

class GaussGrid {
  public:
    // Returns a grid if the kernel is a Gaussian in flat space, and so wide that its pairs would
    // take longer. `columns` is the width of the mapped rows.
    static std::optional<GaussGrid> if_quicker(const SiteIndex& index, const PairRequest& request,
                                               const WeightedKernel& kernel, Size columns,
                                               Job& job);

    // Sets the kernel's matrices, as pair_sums() defines them.
    void sum(Stored x, const AffineMap& map, Output matrices, Job& job) const;

    double sum_of_squares() const { return squares_; }

  private:
    // An Entry says that a leaf has points in reach of a tile.
    struct Entry {
        Id segment;
        Nodes::Tile tile;
        Id leaf;
    };

    GaussGrid(const SiteIndex& index, const PairRequest& request, double decay);
    void list_tiles();
    Size n_tiles() const { return static_cast<Size>(starts_.size()) - 1; }
    static bool precedes(const Entry& a, const Entry& b); // by segment and tile
    bool take_points(Size segment, const Nodes::Tile& tile, Spreader& spreader) const;
    void add_tile(const Entry& entry, bool differences, Spreader& own, Spreader& other, Output part,
                  Job& job) const;
    void sum_tiles(const Spreader::Rows& rows, Output matrices, Job& job) const;

    const SiteIndex& index_;
    const PairRequest& request_;
    Nodes nodes_;
    std::vector<Entry> entries_; // in order
    std::vector<Size> starts_;   // of each segment's tiles, in entries_
    double squares_ = 0;
};

} // namespace spbss
