#include "scatter/gauss_grid.hpp"

#include <cmath>
#include <tuple>

#include "base/simd.hpp"
#include "search/sampling.hpp"

namespace spbss {
namespace {

// The grid's error is up to 1e-11 of each site's weight with itself. So it is not used where the
// squared weights of a site's pairs add up to less than this, on average.
constexpr double least_squares = 0.01;

// These estimate times, in multiplications of a vector.
double cost_of_pair(double columns, bool differences) {
    return (differences ? 2 : 1) * (15 + columns / 2);
}
double cost_of_point(double columns, Size d) {
    return 1000 * static_cast<double>(d) + std::pow(Nodes::window, d) * (columns + 1) / lanes;
}
double cost_of_tile(double columns, const Nodes& nodes) {
    return std::pow(nodes.tile_cells * Nodes::cell, nodes.dimensions) * (columns + 4) * columns /
           lanes;
}

void add_multiple(double factor, Input from, Output to) {
    for (Size i = 0; i < to.rows; ++i)
        for (Size j = 0; j < to.columns; ++j)
            to.row(i)[j] += factor * from.row(i)[j];
}

} // namespace

std::optional<GaussGrid> GaussGrid::if_quicker(const SiteIndex& index, const PairRequest& request,
                                               const WeightedKernel& kernel, Size columns,
                                               Job& job) {
    const Size d = index.points().dimensions, n = index.points().count;
    if (kernel.function || kernel.shell.wedge || request.kernels.sphere_radius > 0 || d > 3)
        return {};
    const double width = static_cast<double>(columns), points = static_cast<double>(n);
    const double per_pair = cost_of_pair(width, request.differences);
    if (points / 2 * per_pair < cost_of_point(width, d))
        return {};
    const double neighbors = mean_neighbors(index, std::sqrt(kernel.shell.high), true,
                                            std::clamp<Size>(n / 64, 16, 256), job);
    const double saving = points * (neighbors / 2 * per_pair - cost_of_point(width, d));
    GaussGrid grid(index, request, kernel.decay), finer(index, request, 2 * kernel.decay);
    double bounds[6];
    index.bounds(bounds, bounds + d);
    const auto can_place = [&](double x) { return finer.nodes_.can_place(x); };
    if (saving < 0 || !std::all_of(bounds, bounds + 2 * d, can_place))
        return {};
    grid.list_tiles();
    if (saving < static_cast<double>(grid.n_tiles()) * cost_of_tile(width, grid.nodes_))
        return {};

    // The square of the weight is a Gaussian too, and its sum is that of products of ones.
    const Matrix squares(1, 1);
    finer.list_tiles();
    finer.sum_tiles({nullptr, nullptr, true}, squares, job);
    grid.squares_ = squares.data[0];
    if (grid.squares_ < least_squares * points)
        return {};
    return grid;
}

GaussGrid::GaussGrid(const SiteIndex& index, const PairRequest& request, double decay)
    : index_(index), request_(request), nodes_(decay, index.points().dimensions) {}

void GaussGrid::list_tiles() {
    const Size d = nodes_.dimensions;
    const auto add_box = [&](Size leaf, auto low, auto high) {
        std::array<std::int64_t, 2> ranges[3] = {};
        for (Size a = 0; a < d; ++a)
            ranges[a] = nodes_.tiles_reached(low(a), high(a));
        for (auto x = ranges[0][0]; x <= ranges[0][1]; ++x)
            for (auto y = ranges[1][0]; y <= ranges[1][1]; ++y)
                for (auto z = ranges[2][0]; z <= ranges[2][1]; ++z)
                    entries_.push_back(
                        {static_cast<Id>(index_.segment(leaf)), {x, y, z}, static_cast<Id>(leaf)});
    };
    const double tile_side = static_cast<double>(nodes_.tile_cells * Nodes::cell) * nodes_.step;
    for (Size leaf = 0; leaf < index_.n_leaves(); ++leaf) {
        if (index_.longest_side(leaf) < tile_side) {
            add_box(
                leaf, [&](Size a) { return index_.low(leaf)[a]; },
                [&](Size a) { return index_.high(leaf)[a]; });
            continue;
        }
        // The box of a sparse leaf may cover any number of tiles, so each point is taken alone.
        for (Size i = index_.begin(leaf); i < index_.begin(leaf + 1); ++i) {
            const auto site = [&](Size a) { return index_.points().axis(a)[i]; };
            add_box(leaf, site, site);
        }
    }
    std::stable_sort(entries_.begin(), entries_.end(), precedes);
    for (Size i = 0; i < static_cast<Size>(entries_.size()); ++i)
        if (i == 0 || precedes(entries_[i - 1], entries_[i]))
            starts_.push_back(i);
    starts_.push_back(static_cast<Size>(entries_.size()));
}

bool GaussGrid::precedes(const Entry& a, const Entry& b) {
    return std::tie(a.segment, a.tile) < std::tie(b.segment, b.tile);
}

// Gives a spreader the points of one segment that reach a tile, and says whether there are any.
bool GaussGrid::take_points(Size segment, const Nodes::Tile& tile, Spreader& spreader) const {
    const Entry wanted{static_cast<Id>(segment), tile, 0};
    const auto [first, end] = std::equal_range(entries_.begin(), entries_.end(), wanted, precedes);
    std::vector<Id> leaves;
    for (auto entry = first; entry != end; ++entry)
        if (leaves.empty() || leaves.back() != entry->leaf)
            leaves.push_back(entry->leaf);
    return !leaves.empty() && spreader.take(tile, leaves);
}

void GaussGrid::sum(Stored x, const AffineMap& map, Output matrices, Job& job) const {
    sum_tiles({&x, &map, request_.differences}, matrices, job);
}

void GaussGrid::sum_tiles(const Spreader::Rows& rows, Output matrices, Job& job) const {
    const Size tasks = partial_sum_count(n_tiles(), matrices.rows * matrices.columns,
                                         index_.points().count * matrices.rows);
    Matrix parts(tasks * matrices.rows, matrices.columns);
    std::vector<std::unique_ptr<Spreader>> spreaders(2 * job.threads());
    std::atomic<Size> done{0};
    job.for_each(tasks, [&](Size task, int thread) {
        std::unique_ptr<Spreader>* const pair = &spreaders[2 * thread];
        for (int k = 0; k < 2 && !pair[1]; ++k)
            pair[k] = std::make_unique<Spreader>(index_, nodes_, rows);
        for (Size tile = n_tiles() * task / tasks; tile < n_tiles() * (task + 1) / tasks; ++tile)
            add_tile(entries_[starts_[tile]], rows.map && request_.differences, *pair[0], *pair[1],
                     parts.block(task * matrices.rows, 0, matrices.rows, matrices.columns), job);
        job.set_progress(static_cast<double>(++done) / static_cast<double>(tasks));
    });
    add_up(parts, matrices);
}

// Adds one tile's share of the pairs between a segment and those from it on that it is linked to.
void GaussGrid::add_tile(const Entry& entry, bool differences, Spreader& own, Spreader& other,
                         Output part, Job& job) const {
    const Size segment = entry.segment;
    Matrix products(part.rows, part.columns);
    const auto add_products = [&](double factor) {
        add_multiple(factor, products, part);
        products.set_zero();
    };
    bool is_spread = false;
    for (Size k = 0; k < request_.links.columns; ++k) {
        const Size linked = request_.links.row(segment)[k];
        const bool same = linked == segment;
        if (linked < segment || (!same && !take_points(linked, entry.tile, other)))
            continue;
        if (!is_spread) {
            if (!take_points(segment, entry.tile, own))
                return;
            if (differences)
                own.set_origin(own);
            // The grid pairs each point with itself too, and that is taken out again.
            const bool with_itself = request_.pairs_within(segment) && !differences;
            own.spread(with_itself ? &products : nullptr, job);
            add_products(-0.5);
            is_spread = true;
        }
        if (!same) {
            if (differences)
                other.set_origin(own);
            other.spread(nullptr, job);
        }
        const Spreader& partner = same ? own : other;
        add_products_by_set(own.values(), partner.values(), products);
        add_products((differences ? -2 : 1) * (same ? 0.5 : 1) * nodes_.volume);
        if (differences) {
            own.add_weighted_products(partner, products, job);
            if (!same)
                other.add_weighted_products(own, products, job);
            add_products(nodes_.volume);
        }
    }
}

} // namespace spbss
