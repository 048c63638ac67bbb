#include "base/dense.hpp"

#include <Eigen/Core>
#include <algorithm>
#include <limits>

#include "base/simd.hpp"

namespace spbss {
namespace {

constexpr Size block_rows = 128;
constexpr Size prefetch_distance = 32; // rows that are fetched early

using RowMajor = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;

auto as_eigen(Input m) {
    return Eigen::Map<const RowMajor, 0, Eigen::OuterStride<>>(m.data, m.rows, m.columns,
                                                               Eigen::OuterStride<>(m.stride));
}
auto as_eigen(Output m) {
    return Eigen::Map<RowMajor, 0, Eigen::OuterStride<>>(m.data, m.rows, m.columns,
                                                         Eigen::OuterStride<>(m.stride));
}

// Eigen packs both factors before it multiplies, which for narrow ones costs more than the product.
constexpr Size narrow_limit = 48;
constexpr int tile_rows = registers >= 16 ? 4 : 2;

// The left factor, with the steps from one row, and from one column, to the next.
struct Strided {
    const double* data;
    Size row_step, column_step;
};

// Computes one tile of c = a b, or of c += a b, with the whole tile held in registers.
template <int Rows, int Vectors, bool Add>
void multiply_tile(Strided a, const double* b, Size b_stride, Size depth, double* c,
                   Size c_stride) {
    Vec total[Rows][Vectors];
    for (int i = 0; i < Rows; ++i)
        for (int v = 0; v < Vectors; ++v)
            total[i][v] = Add ? Vec::load(c + i * c_stride + v * lanes) : Vec::all(0);
    for (Size k = 0; k < depth; ++k, a.data += a.column_step, b += b_stride)
        for (int i = 0; i < Rows; ++i)
            for (int v = 0; v < Vectors; ++v)
                total[i][v] = mul_add(Vec::all(a.data[i * a.row_step]), Vec::load(b + v * lanes),
                                      total[i][v]);
    for (int i = 0; i < Rows; ++i)
        for (int v = 0; v < Vectors; ++v)
            total[i][v].store(c + i * c_stride + v * lanes);
}

template <bool Add> void multiply_narrow(Strided a, Input b, Output c) {
    SPBSS_ASSERT(b.columns >= c.columns);
    for_panels<3>(padded(c.columns), [&](auto vectors, Size column) {
        for (Size i = 0; i < c.rows; i += tile_rows)
            with_constant<tile_rows>(std::min<Size>(tile_rows, c.rows - i), [&](auto rows) {
                if constexpr (constant<decltype(rows)> > 0)
                    multiply_tile<constant<decltype(rows)>, constant<decltype(vectors)>, Add>(
                        {a.data + i * a.row_step, a.row_step, a.column_step}, b.data + column,
                        b.stride, b.rows, c.row(i) + column, c.stride);
            });
    });
}

template <class T> void prefetch_row(const T* row, Size columns) {
    for (Size j = 0; j < std::min<Size>(columns, 32); j += 8)
        prefetch(row + j);
    prefetch(row + columns - 1);
}

// Writes from - centre to a padded row.
void subtract(const double* from, const double* centre, Size p, double* to) {
    const Size full_vectors_end = p / lanes * lanes;
    if (full_vectors_end < p)
        Vec::all(0).store(to + full_vectors_end);
    for (Size j = 0; j < full_vectors_end; j += lanes)
        (Vec::load(from + j) - Vec::load(centre + j)).store(to + j);
    if (const Size last = p - lanes; last >= 0) // it may overlap the vector before
        (Vec::load(from + last) - Vec::load(centre + last)).store(to + last);
    else
        for (Size j = 0; j < p; ++j)
            to[j] = from[j] - centre[j];
}

void subtract(const float* from, const double* centre, Size p, double* to) {
    Vec::all(0).store(to + padded(p) - lanes);
    for (Size j = 0; j < p; ++j)
        to[j] = static_cast<double>(from[j]) - centre[j];
}

} // namespace

Matrix::Matrix(Size n_rows, Size n_columns)
    : Output{nullptr, n_rows, n_columns, padded(n_columns)}, memory_(n_rows * padded(n_columns)) {
    data = memory_.data();
    set_zero();
}

Matrix::Matrix(Input source) : Matrix(source.rows, source.columns) {
    for (Size i = 0; i < rows; ++i)
        std::copy_n(source.row(i), columns, row(i));
}

void Matrix::set_zero() { std::fill_n(data, rows * stride, 0.0); }

void set_product(Input a, Input b, Output c) {
    if (std::min(b.rows, c.columns) <= narrow_limit)
        return multiply_narrow<false>({a.data, a.stride, 1}, b, c);
    for (Size i = 0; i < c.rows; ++i)
        std::fill_n(c.row(i), padded(c.columns), 0.0);
    add_product(a, b, c);
}

void add_product(Input a, Input b, Output c) {
    SPBSS_ASSERT(a.rows == c.rows && a.columns == b.rows);
    if (c.columns <= narrow_limit)
        return add_thin_product(a, b, c);
    as_eigen(c).noalias() += as_eigen(a) * as_eigen(b);
}

void set_transposed_product(Input a, Input b, Output c) {
    multiply_narrow<false>({a.data, 1, a.stride}, b, c);
}

void add_transposed_product(Input a, Input b, Output c) {
    SPBSS_ASSERT(a.columns == c.rows && a.rows == b.rows);
    if (c.columns <= narrow_limit)
        return add_thin_transposed_product(a, b, c);
    as_eigen(c).noalias() += as_eigen(a).transpose() * as_eigen(b);
}

void add_thin_product(Input a, Input b, Output c) {
    multiply_narrow<true>({a.data, a.stride, 1}, b, c);
}

void add_thin_transposed_product(Input a, Input b, Output c) {
    multiply_narrow<true>({a.data, 1, a.stride}, b, c);
}

void add_upper_product(Input a, Input b, Output c) {
    if (c.columns <= narrow_limit)
        return add_transposed_product(a, b, c);
    as_eigen(c).triangularView<Eigen::Upper>() += as_eigen(a).transpose() * as_eigen(b);
}

void mirror_upper(Output c) {
    for (Size i = 0; i < c.rows; ++i)
        for (Size j = 0; j < i; ++j)
            c.row(i)[j] = c.row(j)[i];
}

std::array<double, 2> extremes(const double* x, Size count) {
    constexpr double infinity = std::numeric_limits<double>::infinity();
    Vec lows = Vec::all(infinity), highs = Vec::all(-infinity), nan_if_not_finite = Vec::all(0);
    const auto take = [&](Vec a, Vec b) {
        lows = min(min(a, b), lows);
        highs = max(max(a, b), highs);
        nan_if_not_finite =
            nan_if_not_finite + ((a - a) + (b - b)); // NaN once a value is not finite
    };
    Size i = 0;
    for (; i + 2 * lanes <= count; i += 2 * lanes) {
        prefetch(x + std::min(i + 512, count - 1));
        take(Vec::load(x + i), Vec::load(x + i + lanes));
    }
    for (; i < count; ++i)
        take(Vec::all(x[i]), Vec::all(x[i]));
    double low[lanes], high[lanes];
    lows.store(low);
    highs.store(high);
    return {*std::min_element(low, low + lanes) + sum(nan_if_not_finite),
            *std::max_element(high, high + lanes) + sum(nan_if_not_finite)};
}

std::array<double, 2> extremes(const float* x, Size count) {
    constexpr Size step = 1024;
    double part[step + 2] = {};
    std::array<double, 2> found = extremes(part, 0);
    for (Size begin = 0; begin < count && !std::isnan(found[0]); begin += step) {
        double* end = std::copy(x + begin, x + std::min(count, begin + step), part);
        if (begin > 0)
            end = std::copy(found.begin(), found.end(), end);
        found = extremes(part, end - part);
    }
    return found;
}

template <class T> bool all_in_range(const T* values, Size count, Size low, Size end) {
    return std::all_of(values, values + count, [=](std::int64_t v) { return low <= v && v < end; });
}
template bool all_in_range(const Id*, Size, Size, Size);
template bool all_in_range(const std::int32_t*, Size, Size, Size);
template bool all_in_range(const std::int64_t*, Size, Size, Size);

template <class T> bool is_ascending(const T* values, Size count) {
    return std::is_sorted(values, values + count);
}
template bool is_ascending(const Id*, Size);
template bool is_ascending(const std::int64_t*, Size);

void exponentiate(double* x, Size count) {
    Eigen::Map<Eigen::ArrayXd> values(x, count);
    values = values.exp();
}

AffineMap::AffineMap(const double* centre, Size columns, const Input* matrix)
    : centre_(Input{centre, 1, columns, columns}), matrix_(matrix ? Matrix(*matrix) : Matrix(0, 0)),
      has_matrix_(matrix != nullptr) {}

Matrix AffineMap::make_scratch() const { return Matrix(has_matrix_ ? block_rows : 0, inputs()); }

void AffineMap::apply(Stored x, const Id* order, Output out, Matrix& scratch) const {
    x.visit(0, x.rows, [&](auto rows) { apply_to(rows, order, out, scratch); });
}

template <class T>
void AffineMap::apply_to(const View<T> x, const Id* order, const Output out,
                         Matrix& scratch) const {
    SPBSS_ASSERT(x.columns == inputs() && out.stride >= padded(outputs()));
    const Size p = inputs();
    const double* centre = centre_.data;
    for (Size begin = 0; begin < out.rows; begin += block_rows) {
        const Size count = std::min(block_rows, out.rows - begin);
        const Output target = out.block(begin, 0, count, outputs());
        const Output centred = has_matrix_ ? scratch.block(0, 0, count, p) : target;
        for (Size i = 0; i < count; ++i) {
            if (const Size ahead = begin + i + prefetch_distance;
                ahead < (order ? out.rows : x.rows))
                prefetch_row(x.row(order ? Size{order[ahead]} : ahead), p);
            subtract(x.row(order ? Size{order[begin + i]} : begin + i), centre, p, centred.row(i));
        }
        if (has_matrix_)
            set_product(centred, matrix_, target);
    }
}

Size partial_sum_count(Size items, Size doubles, Size input_doubles) {
    const Size budget = std::max<Size>(input_doubles / 4, 1 << 19);
    return std::max<Size>(
        1, std::min({items, std::max<Size>(budget / std::max<Size>(doubles, 1), 4), Size{256}}));
}

void add_up(Input parts, Output total) {
    SPBSS_ASSERT(parts.rows % std::max<Size>(total.rows, 1) == 0 && parts.columns == total.columns);
    as_eigen(total).setZero();
    for (Size first = 0; first < parts.rows; first += total.rows)
        as_eigen(total) += as_eigen(parts.block(first, 0, total.rows, total.columns));
}

namespace {

// Computes moments(). Before they are summed, `adjust(block, extra)` may change each block of
// mapped rows, and add to two further sums.
template <class Adjust>
void adjusted_moments(Stored x, const AffineMap& map, double* sum, Output products, double* extra,
                      Job& job, Adjust adjust) {
    const Size r = map.outputs();
    const Size tasks = partial_sum_count(ceil_div(x.rows, 32 * block_rows), r * r, x.rows * r);
    Matrix sums(tasks, r), extras(tasks, 2), parts(tasks * r, r);
    job.for_each(tasks, [&](Size task, int) {
        Matrix scratch = map.make_scratch(), block(block_rows, r);
        Matrix ones(1, block_rows), total(1, r), part(r, r);
        std::fill_n(ones.data, block_rows, 1.0);
        const Size end = x.rows * (task + 1) / tasks;
        for (Size begin = x.rows * task / tasks; begin < end; begin += block_rows) {
            job.checkpoint();
            const Size count = std::min(block_rows, end - begin);
            const Output y = block.block(0, 0, count, r);
            map.apply(x.slice(begin, end), nullptr, y, scratch);
            adjust(y, extras.row(task));
            add_product(ones.block(0, 0, 1, count), y, total);
            add_upper_product(y, y, part);
        }
        std::copy_n(total.data, r, sums.row(task));
        std::copy_n(part.data, r * part.stride, parts.row(task * r));
    });
    add_up(sums, {sum, 1, r, r});
    add_up(parts, products);
    mirror_upper(products);
    add_up(extras, {extra, 1, 2, 2});
}

} // namespace

void moments(Stored x, const AffineMap& map, double* sum, Output products, Job& job) {
    double unused[2];
    adjusted_moments(x, map, sum, products, unused, job, [](Output, double*) {});
}

void sign_moments(Stored x, const AffineMap& map, double least_norm, double* sum, Output products,
                  double* norms, Job& job) {
    adjusted_moments(x, map, sum, products, norms, job, [&](Output y, double* extra) {
        double inverses = 0, skipped = 0;
        for (Size i = 0; i < y.rows; ++i) {
            Vec squares = Vec::all(0);
            for (Size j = 0; j < y.stride; j += lanes)
                squares = mul_add(Vec::load(y.row(i) + j), Vec::load(y.row(i) + j), squares);
            const double norm = std::sqrt(spbss::sum(squares));
            const double inverse = norm > least_norm ? 1 / norm : 0;
            for (Size j = 0; j < y.stride; j += lanes)
                (Vec::load(y.row(i) + j) * Vec::all(inverse)).store(y.row(i) + j);
            inverses += inverse;
            skipped += inverse == 0;
        }
        extra[0] += inverses;
        extra[1] += skipped;
    });
}

void project(Stored x, const AffineMap& map, Output out, Job& job) {
    const Size r = map.outputs();
    // A task fills a huge page or more, so that threads do not wait on each other's page faults.
    job.for_ranges(x.rows, round_up((1 << 19) / r, block_rows), [&](Size first, Size end, int) {
        Matrix scratch = map.make_scratch(), block(block_rows, r);
        for (Size begin = first; begin < end; begin += block_rows) {
            const Size count = std::min(block_rows, end - begin);
            map.apply(x.slice(begin, end), nullptr, block.block(0, 0, count, r), scratch);
            // Whole vectors spill into the next row, which is written later, but not beyond a task.
            const Size overrunning_rows = out.stride == r && r >= lanes ? count - 1 : 0;
            for (Size i = 0; i < overrunning_rows; ++i)
                for (Size j = 0; j < r; j += lanes)
                    Vec::load(block.row(i) + j).store(out.row(begin + i) + j);
            for (Size i = overrunning_rows; i < count; ++i)
                std::copy_n(block.row(i), r, out.row(begin + i));
        }
    });
}

} // namespace spbss
