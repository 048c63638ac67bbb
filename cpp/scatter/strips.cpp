#include "scatter/strips.hpp"

#include <limits>
#include <numeric>

namespace spbss {
namespace {

constexpr double infinity = std::numeric_limits<double>::infinity();

// A strip is as high as a square or a cube that holds so many points. Thinner strips cost more
// look-ups, and thicker ones more tests. The sides of a wedge cross every strip, so it needs thin
// ones.
constexpr double points_per_cube = 28, points_per_cube_in_wedge = 10;
constexpr Size buckets_per_point = 3;

} // namespace

Box Box::empty() { return {{infinity, infinity, infinity}, {-infinity, -infinity, -infinity}}; }

Strips::Strips(const SortedPoints& points, const SortedRows& data, bool on_sphere, bool differences)
    : points_(points), data_(data), on_sphere_(on_sphere), differences_(differences),
      origin_(1, data.columns() + 1) {}

void Strips::fill(Size begin, Size end, const std::optional<Wedge>& wedge) {
    frame_ = choose_frame(begin, end, wedge);
    box_ = Box::empty();
    places_.resize(end - begin);
    for (Size i = begin; i < end; ++i)
        box_.include(places_[i - begin] = frame_.place(site_at(points_, i)));
    if (differences_)
        std::copy_n(data_.row(begin), data_.columns(), origin_.data);
    sort(begin, end, wedge.has_value());
    tabulate();
}

// Strips run across a wedge, eastwards on a sphere, and else along the patch's longest side.
Frame Strips::choose_frame(Size begin, Size end, const std::optional<Wedge>& wedge) const {
    const Point origin = site_at(points_, begin);
    if (wedge)
        return {origin, {{{wedge->y, -wedge->x, 0}, {wedge->x, wedge->y, 0}, {0, 0, 1}}}};
    Box box = Box::empty();
    for (Size i = begin; i < end; ++i)
        box.include(site_at(points_, i));
    if (on_sphere_) {
        const auto middle = [&](int a) { return box.low[a] + box.high[a]; };
        const double lon = std::atan2(middle(1), middle(0));
        const double lat = std::atan2(middle(2), std::hypot(middle(0), middle(1)));
        const double x = std::cos(lon), y = std::sin(lon), z = std::sin(lat), r = std::cos(lat);
        return {origin, {{{-y, x, 0}, {-z * x, -z * y, r}, {r * x, r * y, z}}}};
    }
    int longest = 0;
    for (int a = 1; a < 3; ++a)
        longest = box.side(a) > box.side(longest) ? a : longest;
    Frame frame{origin, {{{1, 0, 0}, {0, 1, 0}, {0, 0, 1}}}};
    std::swap(frame.axes[0], frame.axes[longest]);
    return frame;
}

// Returns the side of the cubes that divide the box evenly. It leaves out the axes along which the
// box is thinner than a cube.
double Strips::strip_height(Size count, bool directed) const {
    Point sides{box_.side(0), box_.side(1), box_.side(2)};
    std::sort(sides.rbegin(), sides.rend());
    if (sides[0] == 0)
        return infinity;
    double volume =
        (directed ? points_per_cube_in_wedge : points_per_cube) / static_cast<double>(count);
    double height = 0;
    for (int a = 0; a < 3; ++a) {
        volume *= sides[a] / sides[0];
        height = std::max(height, std::pow(volume, 1.0 / (a + 1)));
    }
    return std::max(height * sides[0], 1e-290);
}

// One counting sort orders the points by strip, and then by bucket. The order within a bucket does
// not matter, since only whole buckets are taken untested.
void Strips::sort(Size begin, Size end, bool directed) {
    const Size count = end - begin;
    const double height = strip_height(count, directed);
    Size layers[3] = {};
    double per_length[3] = {};
    for (int a = 1; a < 3; ++a) {
        layers[a] = std::max<Size>(1, std::lround(box_.side(a) / height));
        per_length[a] = layers[a] > 1 ? static_cast<double>(layers[a]) / box_.side(a) : 0;
    }
    const Size n_strips = layers[1] * layers[2];
    const Size used = ceil_div(buckets_per_point * count, n_strips);
    scale_ = (static_cast<double>(used) - 0.5) / std::max(box_.side(0), 1e-140);
    n_buckets_ = used + 2;

    // A strip's table has one entry more than it has buckets.
    const Size entries = n_buckets_ + 1;
    strips_.assign(n_strips, {Box::empty(), 0, 0, nullptr, nullptr});
    buckets_.assign(n_strips * entries, 0);
    keys_.resize(count);
    for (Size i = 0; i < count; ++i) {
        const auto steps = [&](int a, double scale) {
            return static_cast<Size>((places_[i][a] - box_.low[a]) * scale);
        };
        const Size strip = std::min(steps(1, per_length[1]), layers[1] - 1) * layers[2] +
                           std::min(steps(2, per_length[2]), layers[2] - 1);
        strips_[strip].box.include(places_[i]);
        keys_[i] = static_cast<Id>(strip * entries + 1 + steps(0, scale_));
        ++buckets_[keys_[i]];
    }
    Size n_slots = 0;
    for (Size s = 0; s < n_strips; ++s) {
        Id* const table = &buckets_[s * entries];
        table[0] = static_cast<Id>(n_slots);
        std::partial_sum(table, table + entries, table);
        strips_[s] = {strips_[s].box, n_slots, table[entries - 1], table, nullptr};
        table[entries - 2] = table[entries - 1] = static_cast<Id>(padded(strips_[s].end));
        if (strips_[s].end > n_slots)
            n_slots = padded(strips_[s].end) + (burst - 1) * lanes;
    }
    positions_.resize(n_slots);
    for (Size i = count - 1; i >= 0; --i)
        positions_[--buckets_[keys_[i]]] = static_cast<Id>(begin + i);
    const auto is_empty = [](const Strip& strip) { return strip.begin == strip.end; };
    strips_.erase(std::remove_if(strips_.begin(), strips_.end(), is_empty), strips_.end());
}

void Strips::tabulate() {
    const Size n_quads = static_cast<Size>(positions_.size()) / lanes, width = stride();
    if (n_quads > capacity_) {
        capacity_ = n_quads + n_quads / 8;
        subset_sums_ = Buffer<double>(capacity_ * subsets * width);
        prefix_sums_ = Buffer<double>(2 * capacity_ * width);
    }
    sites_.resize(n_quads * n_axes() * lanes);
    const Size columns = data_.columns(), axes = n_axes();
    const SortedRows::Table table = data_.table();
    double* sums = prefix_sums_.data();
    for (Strip& strip : strips_) {
        strip.sums = sums;
        std::fill_n(sums + strip.begin / lanes * width, width, 0.0);
        for (Size q = strip.begin / lanes; q < ceil_div(strip.end, lanes) + burst - 1; ++q) {
            // An unused slot repeats the last point, but has no place and a row of zeros.
            const double* rows[lanes];
            double weights[lanes];
            for (Size k = 0; k < lanes; ++k) {
                const bool used = q * lanes + k < strip.end;
                const Size position = positions_[used ? q * lanes + k : strip.end - 1];
                const Point site = site_at(points_, position);
                for (Size a = 0; a < axes; ++a)
                    sites_[(q * axes + a) * lanes + k] =
                        used ? site[a] : std::numeric_limits<double>::quiet_NaN();
                rows[k] = table.row(position);
                weights[k] = used;
            }
            for (Size j = 0; j < width; j += lanes) {
                double count_column[lanes] = {};
                if (j + lanes > columns)
                    count_column[columns - j] = 1;
                const Vec shift = Vec::load(count_column) - Vec::load(origin_.data + j);
                Vec subset[subsets] = {Vec::all(0)};
                for (Size k = 0; k < lanes; ++k) {
                    const Vec row = j < columns ? Vec::load(rows[k] + j) + shift : shift;
                    for (Size mask = 0; mask < Size{1} << k; ++mask)
                        subset[mask | Size{1} << k] =
                            mul_add(row, Vec::all(weights[k]), subset[mask]);
                }
                const Size column = j / (panel * lanes) * (panel * lanes);
                const Size step = std::min(panel * lanes, width - column);
                double* const to = subset_sums(column) + q * subsets * step + (j - column);
                for (Size mask = 0; columns > 0 && mask < subsets; ++mask)
                    subset[mask].store(to + mask * step);
                double* const before = sums + q * width + j;
                (Vec::load(before) + subset[subsets - 1]).store(before + width);
            }
        }
        sums += width; // a strip has one prefix sum more than it has quads
    }
}

} // namespace spbss
