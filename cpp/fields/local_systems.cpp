#include "fields/local_systems.hpp"

#include <stdexcept>

namespace spbss {
namespace {

// This coordinate pads a short list of neighbours: such sites are uncorrelated with all others.
constexpr double far_away = 1e152;

constexpr int entries_in_registers = registers * 3 / 4;

// Applies the entries from J on, of a part of a row that is held in registers, to those after them.
template <int J, int Count> inline void substitute_within(Input multipliers, Vec* x) {
    if constexpr (J + 1 < Count) {
        for (int k = J + 1; k < Count; ++k)
            x[k] = mul_add(x[J], Vec::load(multipliers.row(J) + k * lanes), x[k]);
        substitute_within<J + 1, Count>(multipliers, x);
    }
}

// Does forward substitution for `Count` entries of a row, given those before `first`. For row i of
// the matrix itself, it also writes the multipliers of column i and takes their part off `pivot`.
template <int Count>
void substitute(Output multipliers, const double* scales, Size first, double* row, Size i,
                Vec* pivot) {
    Vec x[Count];
    for (int k = 0; k < Count; ++k)
        x[k] = Vec::load(row + (first + k) * lanes);
    for (Size j = 0; j < first; ++j) {
        const Vec known = Vec::load(row + j * lanes);
        for (int k = 0; k < Count; ++k)
            x[k] = mul_add(known, Vec::load(multipliers.row(j) + (first + k) * lanes), x[k]);
    }
    substitute_within<0, Count>(multipliers.block(first, first * lanes, Count, Count * lanes), x);
    for (int k = 0; k < Count; ++k)
        x[k].store(row + (first + k) * lanes);
    if (!pivot)
        return;
    Vec rest = *pivot;
    for (int k = 0; k < Count; ++k) {
        const Vec multiplier = x[k] * Vec::load(scales + (first + k) * lanes);
        multiplier.store(multipliers.row(first + k) + i * lanes);
        rest = mul_add(x[k], multiplier, rest);
    }
    *pivot = rest;
}

template <int K> inline void substitute_back_within(Input multipliers, Vec* x) {
    if constexpr (K > 0) {
        for (int j = 0; j < K; ++j)
            x[j] = mul_add(x[K], Vec::load(multipliers.row(j) + K * lanes), x[j]);
        substitute_back_within<K - 1>(multipliers, x);
    }
}

// Divides `Count` entries of a row by their pivots, and does back substitution for them, given the
// entries after them up to `end`.
template <int Count>
void substitute_back(Input multipliers, const double* scales, Size first, Size end, double* row) {
    const Input own = multipliers.block(first, 0, Count, multipliers.columns);
    Vec x[Count];
    for (int j = 0; j < Count; ++j)
        x[j] = Vec::all(0) -
               Vec::load(row + (first + j) * lanes) * Vec::load(scales + (first + j) * lanes);
    for (Size k = (first + Count) * lanes; k < end * lanes; k += lanes)
        for (int j = 0; j < Count; ++j)
            x[j] = mul_add(Vec::load(row + k), Vec::load(own.row(j) + k), x[j]);
    substitute_back_within<Count - 1>(own.block(0, first * lanes, Count, Count * lanes), x);
    for (int j = 0; j < Count; ++j)
        x[j].store(row + (first + j) * lanes);
}

// Calls f with the length, as a constant, of the part of a row that starts at `first`.
template <class F> inline void with_part(Size first, Size end, F f) {
    with_constant<entries_in_registers>(std::min<Size>(entries_in_registers, end - first),
                                        [&](auto entries) {
                                            if constexpr (constant<decltype(entries)> > 0)
                                                f(entries);
                                        });
}

} // namespace

// An odd number of vectors in a row keeps a column from falling into one set of the cache.
BatchedLdl::BatchedLdl(Size capacity)
    : multipliers_(capacity, (capacity | 1) * lanes), scales_(1, capacity * lanes) {}

void BatchedLdl::forward_substitute(Size count, double* row, Vec* pivot) {
    for (Size first = 0; first < count; first += entries_in_registers)
        with_part(first, count, [&](auto entries) {
            substitute<constant<decltype(entries)>>(multipliers_, scales_.data, first, row, count,
                                                    pivot);
        });
}

void BatchedLdl::add_row(Size i, double* row, Vec diagonal) {
    forward_substitute(i, row, &diagonal);
    if (at_most(diagonal, Vec::all(0)))
        throw std::domain_error(singular_model);
    (Vec::all(-1) / diagonal).store(scales_.data + i * lanes);
}

// Returns -a' inv(D) b.
Vec BatchedLdl::negated_form(Size count, const double* a, const double* b) const {
    Vec total = Vec::all(0);
    for (Size k = 0; k < count * lanes; k += lanes)
        total = mul_add(Vec::load(a + k) * Vec::load(scales_.data + k), Vec::load(b + k), total);
    return total;
}

void BatchedLdl::solve(Size count, double* c, double* ones, Vec sum_to_one, Forms& forms) {
    forward_substitute(count, c, nullptr);
    forms.variance = forms.variance + negated_form(count, c, c);
    if (ones) {
        forward_substitute(count, ones, nullptr);
        forms.deficit = forms.deficit + negated_form(count, ones, c);
        forms.information = forms.information - negated_form(count, ones, ones);
        forms.multiplier = sum_to_one * forms.deficit / forms.information;
        forms.variance = mul_add(forms.multiplier, forms.deficit, forms.variance);
        for (Size k = 0; k < count * lanes; k += lanes)
            mul_add(forms.multiplier, Vec::load(ones + k), Vec::load(c + k)).store(c + k);
    }
    for (Size part = ceil_div(count, entries_in_registers) - 1; part >= 0; --part) {
        const Size first = part * entries_in_registers;
        with_part(first, count, [&](auto entries) {
            substitute_back<constant<decltype(entries)>>(multipliers_, scales_.data, first, count,
                                                         c);
        });
    }
}

LocalSystems::LocalSystems(Size size, Size dimensions)
    : m_(size), d_(dimensions), sites_(size + 1, dimensions * lanes),
      nugget_factors_(2, size * lanes), squared_(1, size * (size + 1) / 2 * lanes),
      entries_(1, squared_.columns + size * lanes), factor_(size) {
    std::fill_n(nugget_factors_.row(0), size * lanes, 1.0);
}

void LocalSystems::set_sites(Size lane, Input points, const Id* neighbors, Size count,
                             const double* target, const Input* errors) {
    SPBSS_ASSERT(lane < lanes && count <= m_ && points.columns == d_);
    const Size m = m_, stride = sites_.stride;
    for (Size a = 0; a < d_; ++a) {
        double* const to = sites_.data + a * lanes + lane;
        for (Size i = 0; i < count; ++i)
            to[i * stride] = points.row(neighbors[i])[a];
        for (Size i = count; i < m; ++i)
            to[i * stride] = far_away * static_cast<double>(i + 1);
        to[m * stride] = target[a];
    }
    for (Size i = 0; errors && i < count; ++i)
        for (Size k = 0; k < 2; ++k)
            nugget_factors_.row(k)[i * lanes + lane] = errors->row(neighbors[i])[k];
}

void LocalSystems::compute_distances() {
    with_constant<3>(d_, [&](auto dim) {
        const Size d = constant<decltype(dim)> ? constant<decltype(dim)> : d_, m = m_;
        const Input sites = sites_;
        double* next = squared_.data;
        for (Size i = 1; i <= m; ++i)
            for (Size j = 0; j < i; ++j, next += lanes) {
                Vec total = Vec::all(0);
                for (Size a = 0; a < d * lanes; a += lanes) {
                    const Vec step = Vec::load(sites.row(i) + a) - Vec::load(sites.row(j) + a);
                    total = mul_add(step, step, total);
                }
                total.store(next);
            }
    });
}

Vec LocalSystems::solve(const Covariance& model, bool sum_to_one) {
    const Vec sill = Vec::all(model.partial_sill * (1 + jitter)), nugget = Vec::all(model.nugget);
    model.evaluate(squared_.data, squared_.columns, entries_.data);
    for (Size i = 0; i < m_; ++i) {
        const Vec error =
            max(nugget * Vec::load(nugget_factors_.row(0) + i * lanes),
                Vec::all(model.twin_nugget) * Vec::load(nugget_factors_.row(1) + i * lanes));
        factor_.add_row(i, row(i), sill + error);
    }
    constexpr double all_lanes[lanes] = {1, 1, 1, 1};
    return solve_weights(sill, nugget, sum_to_one ? all_lanes : nullptr);
}

Vec LocalSystems::solve(const Id* pieces, const double* offsets, const ModelSet& models,
                        Size bundle, const double* sum_to_one) {
    const Vec sill = models.partial_sills(bundle) * Vec::all(1 + jitter),
              nugget = models.nuggets(bundle);
    models.evaluate(bundle, pieces, offsets, squared_.columns / lanes, entries_.data);
    for (Size i = 0; i < m_; ++i)
        factor_.add_row(i, row(i), sill + nugget);
    return solve_weights(sill, nugget, sum_to_one);
}

Vec LocalSystems::solve_weights(Vec sill, Vec nugget, const double* sum_to_one) {
    BatchedLdl::Forms forms{sill + nugget};
    if (sum_to_one) {
        std::fill_n(row(m_ + 1), m_ * lanes, 1.0);
        factor_.solve(m_, row(m_), row(m_ + 1), Vec::load(sum_to_one), forms);
    } else {
        factor_.solve(m_, row(m_), nullptr, Vec::all(0), forms);
    }
    return max(forms.variance, sill * Vec::all(jitter));
}

} // namespace spbss
