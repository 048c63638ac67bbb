#include "scatter/spreading.hpp"

#include <numeric>

#include "base/simd.hpp"

namespace spbss {
namespace {

constexpr double pi = 3.14159265358979323846;

// The trapezoidal rule's relative error along an axis is 2 exp(-this). The nearest node outside a
// window is 12.5 steps away, and its weight is then below 1e-12.
constexpr double accuracy = 26;

// A step has few digits, so that the corners of the cells are exact up to `max_cells` from 0.
constexpr int step_bits = 8;
constexpr double max_cells = 0x1p44;

constexpr double middle = (Nodes::window - 1) / 2.0; // of a window, and of its cell

Size power(Size base, Size exponent) {
    return exponent == 0 ? 1 : base * power(base, exponent - 1);
}

} // namespace

Nodes::Nodes(double decay, Size d) : dimensions(d), tile_cells(d < 3 ? 16 : 8) {
    int exponent = 0;
    const double digits = std::frexp(pi / std::sqrt(4 * decay * accuracy), &exponent);
    step = std::ldexp(std::floor(std::ldexp(digits, step_bits)), exponent - step_bits);
    rate = 2 * decay * step * step;
    volume = std::pow(2 * rate / pi, static_cast<double>(d) / 2);
}

bool Nodes::can_place(double x) const { return std::abs(x) < max_cells * cell * step; }

std::int64_t Nodes::cell_of(double x) const {
    const double cells = x * (1 / (cell * step));
    const auto towards_zero = static_cast<std::int64_t>(cells);
    return towards_zero - (static_cast<double>(towards_zero) > cells);
}

std::array<std::int64_t, 2> Nodes::tiles_reached(double low, double high) const {
    const auto tile_of = [&](std::int64_t c) {
        return (c < 0 ? c - tile_cells + 1 : c) / tile_cells;
    };
    return {tile_of(cell_of(low) - rim), tile_of(cell_of(high) + rim)};
}

Spreader::Spreader(const SiteIndex& index, const Nodes& nodes, const Rows& rows)
    : index_(index), nodes_(nodes), source_(rows), columns_(rows.map ? rows.map->outputs() : 0),
      width_(columns_ + rows.ones), side_(nodes.tile_cells * Nodes::cell),
      n_nodes_(power(side_, nodes.dimensions)), batch_(std::clamp<Size>(320 / width_, 16, 64)),
      values_(0, 0), origin_(1, width_), rows_(chunk, width_), weighted_(batch_, width_),
      factors_(3 * chunk, Nodes::window), left_(batch_, Nodes::window),
      right_(batch_, Nodes::window * width_ + lanes),
      scratch_(rows.map ? rows.map->make_scratch() : Matrix(0, 0)) {
    for (Size k = 0; k < Nodes::window; ++k)
        bell_[k] = std::exp(-nodes.rate * std::pow(static_cast<double>(k) - middle, 2));
    for (Size i = nodes.dimensions * chunk; i < factors_.rows; ++i)
        factors_.row(i)[0] = 1; // an absent axis has one node
}

bool Spreader::take(const Nodes::Tile& tile, const std::vector<Id>& leaves) {
    tile_ = tile;
    const Nodes nodes = nodes_;
    const Size reached = nodes.tile_cells + 2 * Nodes::rim;
    starts_.assign(power(reached, nodes.dimensions) + 1, 0);
    found_.resize(leaves.size() * leaf_capacity);
    keys_.resize(found_.size());
    Size count = 0;
    for (const Id leaf : leaves)
        for (Size i = index_.begin(leaf), end = index_.begin(leaf + 1); i < end; ++i) {
            std::int64_t key = 0;
            bool near = true;
            for (Size a = nodes.dimensions - 1; a >= 0; --a) {
                const std::int64_t c = nodes.cell_of(index_.points().axis(a)[i]) -
                                       tile[a] * nodes.tile_cells + Nodes::rim;
                near &= 0 <= c && c < reached;
                key = key * reached + c;
            }
            found_[count] = static_cast<Id>(i);
            keys_[count] = static_cast<Id>(key);
            count += near;
        }
    for (Size i = 0; i < count; ++i)
        ++starts_[keys_[i]];
    std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
    positions_.resize(count);
    for (Size i = count - 1; i >= 0; --i)
        positions_[--starts_[keys_[i]]] = found_[i];
    return count > 0;
}

void Spreader::set_origin(const Spreader& other) {
    const Id* const row = &index_.points().order[other.positions_[0]];
    source_.map->apply(*source_.x, row, origin_.block(0, 0, 1, columns_), scratch_);
}

Input Spreader::values() const { return {values_.data, n_nodes_, width_, width_}; }

// Makes the rows and the factors of `count` points. At node k of its window, a point that lies t
// steps from the middle has the factor exp(-rate (k - middle - t)^2). That is a bell that all
// points share, times a geometric series, so it takes two exponentials.
void Spreader::prepare(Size begin, Size count) {
    const Id* const positions = positions_.data() + begin;
    if (source_.map) {
        Id rows[chunk];
        for (Size i = 0; i < count; ++i)
            rows[i] = index_.points().order[positions[i]];
        source_.map->apply(*source_.x, rows, rows_.block(0, 0, count, columns_), scratch_);
    }
    for (Size i = 0; source_.ones && i < count; ++i) {
        for (Size j = 0; j < columns_; j += lanes)
            (Vec::load(rows_.row(i) + j) - Vec::load(origin_.data + j)).store(rows_.row(i) + j);
        rows_.row(i)[columns_] = 1;
    }
    const Nodes nodes = nodes_;
    for (Size a = 0; a < nodes.dimensions; ++a) {
        alignas(64) double firsts[chunk], ratios[chunk];
        for (Size i = 0; i < count; ++i) {
            const double x = index_.points().axis(a)[positions[i]];
            const double corner =
                static_cast<double>(nodes.cell_of(x)) * (Nodes::cell * nodes.step);
            const double t = (x - corner) * (1 / nodes.step) - Nodes::cell / 2.0;
            firsts[i] = -nodes.rate * t * (t + 2 * middle);
            ratios[i] = 2 * nodes.rate * t;
        }
        std::fill(firsts + count, firsts + padded(count), 0.0);
        std::fill(ratios + count, ratios + padded(count), 0.0);
        exponentiate(firsts, padded(count));
        exponentiate(ratios, padded(count));
        for (Size i = 0; i < count; i += lanes) {
            const Vec ratio = Vec::load(ratios + i), square = ratio * ratio;
            Vec series[lanes] = {Vec::load(firsts + i)};
            for (Size k = 1; k < lanes; ++k)
                series[k] = series[k - 1] * ratio;
            transpose(series);
            double leaps[lanes];
            (square * square).store(leaps);
            for (Size j = 0; j < lanes; ++j) {
                double* const to = factors_.row(a * chunk + i + j);
                for (Size k = 0; k < Nodes::window; k += lanes) {
                    (series[j] * Vec::load(bell_ + k)).store(to + k);
                    series[j] = series[j] * Vec::all(leaps[j]);
                }
            }
        }
    }
}

// Visits the points cell by cell, at most a batch at a time.
template <class Visitor> void Spreader::for_cells(Visitor visit, Job& job) {
    const Size reached = nodes_.tile_cells + 2 * Nodes::rim;
    const Size total = static_cast<Size>(positions_.size());
    Size chunk_begin = 0, chunk_end = 0;
    for (Size key = 0; Size{starts_[key]} < total; ++key) {
        const Size end = starts_[key + 1];
        if (Size{starts_[key]} == end)
            continue;
        Cell cell{0, 0, {{0, 0, 1}, {0, 0, 1}, {0, 0, 1}}, true};
        for (Size a = 0, rest = key; a < nodes_.dimensions; ++a, rest /= reached) {
            const Size c = rest % reached - Nodes::rim, low = (c - Nodes::rim) * Nodes::cell;
            const Size first = std::max<Size>(low, 0);
            cell.spans[a] = {first - low, first, std::min(low + Nodes::window, side_) - first};
            cell.inside &= 0 <= c && c < nodes_.tile_cells;
        }
        for (Size at = starts_[key]; at < end; at += cell.count) {
            if (at == chunk_end) {
                job.checkpoint();
                chunk_begin = at;
                chunk_end = std::min(at + chunk, total);
                prepare(at, chunk_end - at);
            }
            const Size left = std::min(end, chunk_end) - at;
            cell.first = at - chunk_begin;
            cell.count = ceil_div(left, ceil_div(left, batch_));
            visit(cell);
        }
    }
}

void Spreader::spread(const Output* inside, Job& job) {
    if (values_.rows == 0) // a product may read a whole vector at the last node
        values_ = Matrix(1, n_nodes_ * width_ + lanes);
    else
        values_.set_zero();
    for_cells(
        [&](const Cell& cell) {
            spread_cell(cell);
            const Input rows = rows_.block(cell.first, 0, cell.count, width_);
            if (cell.inside && inside)
                add_products_by_set(rows, rows, *inside);
        },
        job);
}

void Spreader::spread_cell(const Cell& cell) {
    const Span x = cell.spans[0], y = cell.spans[1], z = cell.spans[2];
    const Size width = width_;

    // A node's row is not padded, so its last vector spills into the next, which is written later.
    with_constant<4>(rows_.stride / lanes, [&](auto vectors) {
        const Size end = constant<decltype(vectors)> ? constant<decltype(vectors)> * lanes : width;
        for (Size i = 0; source_.map && i < cell.count; ++i) {
            const double* const row = rows_.row(cell.first + i);
            const double* const factor = factors(0, cell.first + i) + x.first_factor;
            double* to = right_.row(i);
            for (Size k = 0; k < x.count; ++k, to += width) {
                const Vec weight = Vec::all(factor[k]);
                for (Size j = 0; j < end; j += lanes)
                    (weight * Vec::load(row + j)).store(to + j);
            }
        }
    });
    const Input right = source_.map
                            ? right_.block(0, 0, cell.count, x.count * width)
                            : factors_.block(cell.first, x.first_factor, cell.count, x.count);
    Input left = factors_.block(chunk + cell.first, y.first_factor, cell.count, y.count);
    for (Size k = 0; k < z.count; ++k) {
        if (nodes_.dimensions == 3) {
            for (Size i = 0; i < cell.count; ++i) {
                const double* const from = factors(1, cell.first + i) + y.first_factor;
                const Vec weight = Vec::all(factors(2, cell.first + i)[z.first_factor + k]);
                for (Size j = 0; j < y.count; j += lanes)
                    (weight * Vec::load(from + j)).store(left_.row(i) + j);
            }
            left = left_.block(0, 0, cell.count, y.count);
        }
        const Size corner = ((z.first_node + k) * side_ + y.first_node) * side_ + x.first_node;
        add_thin_transposed_product(
            left, right, {values_.data + corner * width, y.count, right.columns, side_ * width});
    }
}

void Spreader::add_weighted_products(const Spreader& other, Output products, Job& job) {
    Matrix last(1, n_nodes_);
    for (Size node = 0; node < n_nodes_; ++node)
        last.data[node] = other.values().row(node)[columns_];
    const auto weigh_cell = [&](const Cell& cell) {
        const Span x = cell.spans[0], y = cell.spans[1], z = cell.spans[2];
        const Output lines = left_.block(0, 0, cell.count, x.count);
        std::vector<double> totals(cell.count);
        for (Size k = 0; k < z.count; ++k) {
            const Size corner = ((z.first_node + k) * side_ + y.first_node) * side_ + x.first_node;
            set_product(factors_.block(chunk + cell.first, y.first_factor, cell.count, y.count),
                        {last.data + corner, y.count, x.count, side_}, lines);
            for (Size i = 0; i < cell.count; ++i) {
                const double* const factor = factors(0, cell.first + i) + x.first_factor;
                Vec total = Vec::all(0);
                for (Size j = 0; j < x.count; j += lanes)
                    total = mul_add(Vec::load(lines.row(i) + j), Vec::load(factor + j), total);
                totals[i] += sum(total) * factors(2, cell.first + i)[z.first_factor + k];
            }
        }
        const Input rows = rows_.block(cell.first, 0, cell.count, width_);
        for (Size i = 0; i < cell.count; ++i)
            for (Size j = 0; j < columns_; j += lanes)
                (Vec::all(totals[i]) * Vec::load(rows.row(i) + j)).store(weighted_.row(i) + j);
        add_products_by_set(rows, weighted_, products);
    };
    for_cells(weigh_cell, job);
}

} // namespace spbss
