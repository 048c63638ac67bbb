#include "fields/ldl.hpp"

#include <stdexcept>

#include "base/simd.hpp"
#include "fields/covariance.hpp"

namespace spbss {
namespace {

constexpr Size panel = lanes;
// A matrix with more rows than `in_cache` is read once for each wide panel, not for each panel.
constexpr Size in_cache = 128, wide_panel = 32;

// Updates rows [first, end) of `a` by the pivots [from, to).
void apply_pivots(Output a, Input multipliers, Size first, Size end, Size from, Size to) {
    if (from < to)
        add_thin_transposed_product(multipliers.block(from, first, to - from, end - first),
                                    a.block(from, first, to - from, a.columns - first),
                                    a.block(first, first, end - first, a.columns - first));
}

// Eliminates `count` unknowns within one panel: first in its square, and then in one pass along it.
void eliminate_panel(Output a, Output multipliers, Size first, Size count) {
    double square[panel][panel], factors[panel][panel] = {}, scales[panel] = {};
    for (Size j = 0; j < panel; ++j)
        std::copy_n(a.row(first + j) + first, panel, square[j]);
    for (Size j = 0; j < count; ++j) {
        if (!(square[j][j] > 0))
            throw std::domain_error(singular_model);
        scales[j] = -1 / square[j][j];
        for (Size i = j + 1; i < panel; ++i) {
            factors[j][i] = square[j][i] * scales[j];
            for (Size k = i; k < panel; ++k)
                square[i][k] += factors[j][i] * square[j][k];
        }
    }
    for (Size column = first; column < a.columns; column += lanes) {
        Vec x[panel];
        for (Size i = 0; i < panel; ++i) {
            x[i] = Vec::load(a.row(first + i) + column);
            for (Size j = 0; j < i; ++j)
                x[i] = mul_add(Vec::all(factors[j][i]), x[j], x[i]);
        }
        for (Size i = 0; i < panel; ++i) {
            x[i].store(a.row(first + i) + column);
            (x[i] * Vec::all(scales[i])).store(multipliers.row(first + i) + column);
        }
    }
}

// Adds a multiple of one row of x to another.
inline void add_row(Output x, Size to, double factor, Size from) {
    for (Size c = 0; c < x.columns; c += lanes)
        mul_add(Vec::all(factor), Vec::load(x.row(from) + c), Vec::load(x.row(to) + c))
            .store(x.row(to) + c);
}

inline void scale_row(Output x, Size row, double factor) {
    for (Size c = 0; c < x.columns; c += lanes)
        (Vec::all(factor) * Vec::load(x.row(row) + c)).store(x.row(row) + c);
}

} // namespace

void eliminate(Output a, Output multipliers, Size pivots, Job& job) {
    const Size step = a.rows > in_cache ? wide_panel : in_cache;
    for (Size begin = 0; begin < a.rows; begin += step) {
        const Size end = std::min(begin + step, a.rows);
        if (begin > 0)
            job.checkpoint();
        apply_pivots(a, multipliers, begin, end, 0, std::min(begin, pivots));
        for (Size first = begin; first < end; first += panel) {
            apply_pivots(a, multipliers, first, std::min(first + panel, end), begin,
                         std::min(first, pivots));
            if (first < pivots)
                eliminate_panel(a, multipliers, first, std::min(panel, pivots - first));
        }
    }
}

void back_substitute(Input multipliers, Size pivots, Output x) {
    for (Size end = pivots, first; end > 0; end = first) {
        first = std::max<Size>(end - panel, 0);
        add_thin_product(multipliers.block(first, end, end - first, x.rows - end),
                         x.block(end, 0, x.rows - end, x.columns),
                         x.block(first, 0, end - first, x.columns));
        for (Size i = end - 1; i > first; --i)
            for (Size j = first; j < i; ++j)
                add_row(x, j, multipliers.row(j)[i], i);
    }
}

Matrix Ldl::workspace(Size size) { return {padded(size), size}; }

Ldl::Ldl(Output workspace, Job& job)
    : multipliers_(workspace.rows, workspace.columns), inverse_pivots_(workspace.columns) {
    eliminate(workspace.block(0, 0, size(), size()), multipliers_, size(), job);
    for (Size j = 0; j < size(); ++j)
        inverse_pivots_[j] = 1 / workspace.row(j)[j];
}

void Ldl::forward_substitute(Output x) const {
    for (Size first = 0, end; first < size(); first = end) {
        end = std::min(first + 2 * panel, size());
        for (Size j = first; j < end; ++j)
            for (Size i = j + 1; i < end; ++i)
                add_row(x, i, multipliers_.row(j)[i], j);
        add_thin_transposed_product(multipliers_.block(first, end, end - first, size() - end),
                                    x.block(first, 0, end - first, x.columns),
                                    x.block(end, 0, size() - end, x.columns));
    }
}

void Ldl::whiten(Output x) const {
    forward_substitute(x);
    for (Size j = 0; j < size(); ++j)
        scale_row(x, j, std::sqrt(inverse_pivots_[j]));
}

void Ldl::solve(Output x) const {
    forward_substitute(x);
    for (Size j = 0; j < size(); ++j)
        scale_row(x, j, inverse_pivots_[j]);
    back_substitute(multipliers_, size(), x);
}

double Ldl::log_determinant() const {
    double total = 0;
    for (const double inverse_pivot : inverse_pivots_)
        total -= std::log(inverse_pivot);
    return total;
}

// The upper triangle of the inverse P obeys P = inv(D) + N P, which gives it from the last row up.
Matrix Ldl::inverse(Size first) const {
    const Size n = size() - first, step = n > in_cache ? wide_panel : panel;
    const Input N = multipliers_.block(first, first, n, n);
    Matrix P(n, n);
    for (Size end = n, begin; end > 0; end = begin) {
        begin = (end - 1) / step * step;
        const Size count = end - begin, rest = n - end;
        const Input beside = N.block(begin, end, count, rest);
        const Output rows = P.block(begin, end, count, rest);
        add_thin_product(beside, P.block(end, end, rest, rest), rows);
        back_substitute(N.block(begin, begin, count, count), count, rows);
        for (Size i = end; i < n; ++i)
            for (Size j = begin; j < end; ++j)
                P.row(i)[j] = P.row(j)[i];
        add_thin_product(beside, P.block(end, begin, rest, count),
                         P.block(begin, begin, count, count));
        for (Size j = end - 1; j >= begin; --j)
            for (Size c = end - 1; c >= j; --c) {
                double total = P.row(j)[c] + (c == j ? inverse_pivots_[first + j] : 0);
                for (Size k = j + 1; k < end; ++k)
                    total += N.row(j)[k] * P.row(c)[k];
                P.row(j)[c] = P.row(c)[j] = total;
            }
    }
    return P;
}

} // namespace spbss
