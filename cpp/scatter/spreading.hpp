// Spreads rows onto one tile of the grid of gauss_grid.hpp.
//
// Space is cut into cells, and the points of a cell all reach the same window of nodes. The weight
// of a node is a product of one factor for each axis. So spreading a cell is a matrix product: the
// factors of axis 1, times the rows multiplied by those of axis 0.
#pragma once

#include <array>
#include <vector>

#include "scatter/pair_sums.hpp"

namespace spbss {

// Nodes describes the grid for the weight exp(-decay h^2), in up to three dimensions.
class Nodes {
  public:
    using Tile = std::array<std::int64_t, 3>; // its number along each axis

    static constexpr Size cell = 4; // nodes along the side of a cell
    static constexpr Size rim = 3;  // cells that a window reaches on each side of its own
    static constexpr Size window = (2 * rim + 1) * cell;

    Nodes(double decay, Size dimensions);

    // Says whether the nodes near a coordinate can be placed without rounding.
    bool can_place(double x) const;

    std::int64_t cell_of(double x) const;

    // Returns the first and the last tile that coordinates from `low` to `high` reach.
    std::array<std::int64_t, 2> tiles_reached(double low, double high) const;

    Size dimensions;
    Size tile_cells; // along each side
    double step;
    double rate;   // a point's weight at a node that is t steps away is exp(-rate t^2)
    double volume; // what the sum over the nodes is multiplied by
};

// Each thread needs one of its own.
class Spreader {
  public:
    // Rows says what is spread: the mapped rows, if there is a map, and then perhaps a 1.
    struct Rows {
        const Stored* x;
        const AffineMap* map;
        bool ones;
    };

    Spreader(const SiteIndex& index, const Nodes& nodes, const Rows& rows);

    // Takes the points of some leaves that reach a tile. If none does, it returns false.
    bool take(const Nodes::Tile& tile, const std::vector<Id>& leaves);

    // Subtracts the row of the first point that `other` has taken from every row, from now on.
    void set_origin(const Spreader& other);

    // Sets values() to the sum of the weighted rows y. To `inside`, if given, it adds y y' for the
    // points within the tile itself.
    void spread(const Output* inside, Job& job);

    // Has a row for each node of the tile.
    Input values() const;

    // Adds W g y y' over the nodes and the points, where g is the point's weight at the node, and W
    // is the last column of other.values().
    void add_weighted_products(const Spreader& other, Output products, Job& job);

  private:
    static constexpr Size chunk = 256; // points whose rows and factors are made together

    // A Span is the part of a cell's window that lies in the tile, along one axis.
    struct Span {
        Size first_factor, first_node, count;
    };
    struct Cell {
        Size first, count; // its points, in the chunk
        Span spans[3];
        bool inside;
    };

    template <class Visitor> void for_cells(Visitor visit, Job& job);
    void prepare(Size begin, Size count);
    void spread_cell(const Cell& cell);
    const double* factors(Size axis, Size point) const {
        return factors_.row(axis * chunk + point);
    }

    const SiteIndex& index_;
    const Nodes& nodes_;
    const Rows source_;
    const Size columns_, width_; // without and with the 1
    const Size side_, n_nodes_;  // of a tile
    const Size batch_;           // the most points in one product
    Nodes::Tile tile_{};
    std::vector<Id> found_, keys_, starts_, positions_; // positions_ is in the order of the cells
    Matrix values_, origin_, rows_, weighted_, factors_, left_, right_, scratch_;
    double bell_[Nodes::window];
};

} // namespace spbss
