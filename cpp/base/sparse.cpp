#include "base/sparse.hpp"

#include <numeric>

#include "base/simd.hpp"

namespace spbss {
namespace {

// Calls add(first row, end row, partial sums) for ranges of rows, and adds those up in order.
template <class T, class Add>
void sum_over_rows(const SparseRows<T>& x, Output total, Job& job, Add add) {
    const Size size = total.rows * total.columns;
    const Size tasks = std::clamp<Size>(x.starts[x.rows] / (64 * size), 1, 64);
    Matrix parts(tasks * total.rows, total.columns);
    job.for_each(tasks, [&](Size task, int) {
        add(x.rows * task / tasks, x.rows * (task + 1) / tasks,
            parts.block(task * total.rows, 0, total.rows, total.columns));
    });
    add_up(parts, total);
}

} // namespace

template <class T>
void gram_product(const SparseRows<T>& x, const double* centre, const double* v, double* out,
                  Job& job) {
    const double shift = std::inner_product(centre, centre + x.width, v, 0.0);
    const Matrix total(1, x.width + 1); // X' Y v, and last the sum of Y v
    sum_over_rows(x, total, job, [&](Size first, Size end, Output part) {
        const T* const values = x.values;
        const std::int32_t* const columns = x.columns;
        for (Size i = first; i < end; ++i) {
            const Size begin = x.starts[i], last = x.starts[i + 1];
            double sums[4] = {};
            Size k = begin;
            for (; k + 4 <= last; k += 4)
                for (Size j = 0; j < 4; ++j)
                    sums[j] += values[k + j] * v[columns[k + j]];
            for (; k < last; ++k)
                sums[0] += values[k] * v[columns[k]];
            const double score = (sums[0] + sums[1]) + (sums[2] + sums[3]) - shift;
            part.data[x.width] += score;
            // A row has no column twice, so four can be read before any is written.
            for (k = begin; k + 4 <= last; k += 4) {
                double* to[4];
                for (Size j = 0; j < 4; ++j) {
                    to[j] = part.data + columns[k + j];
                    sums[j] = *to[j] + score * values[k + j];
                }
                for (Size j = 0; j < 4; ++j)
                    *to[j] = sums[j];
            }
            for (; k < last; ++k)
                part.data[columns[k]] += score * values[k];
        }
    });
    // About the mean that sum is only rounding error, but a large centre magnifies it.
    for (Size j = 0; j < x.width; ++j)
        out[j] = total.data[j] - centre[j] * total.data[x.width];
}

template <class T>
void project(const SparseRows<T>& x, Input matrix, const double* shift, Output out, Job& job) {
    const Matrix factors(matrix);
    job.for_ranges(x.rows, 256, [&](Size first, Size end, int) {
        const Matrix row(1, out.columns);
        for (Size i = first; i < end; ++i) {
            for_panels<registers / 2>(factors.stride, [&](auto vectors, Size column) {
                Vec total[constant<decltype(vectors)>];
                for (Vec& each : total)
                    each = Vec::all(0);
                for (Size k = x.starts[i]; k < x.starts[i + 1]; ++k)
                    for (Size v = 0; v < constant<decltype(vectors)>; ++v)
                        total[v] = mul_add(
                            Vec::all(x.values[k]),
                            Vec::load(factors.row(x.columns[k]) + column + v * lanes), total[v]);
                for (Size v = 0; v < constant<decltype(vectors)>; ++v)
                    total[v].store(row.data + column + v * lanes);
            });
            for (Size j = 0; j < out.columns; ++j)
                out.row(i)[j] = row.data[j] - shift[j];
        }
    });
}

template <class T>
void column_sums(const SparseRows<T>& x, const double* centre, Output out, Job& job) {
    Matrix stored(3, x.width);
    sum_over_rows(x, stored, job, [&](Size first, Size end, Output part) {
        for (Size k = x.starts[first]; k < x.starts[end]; ++k) {
            const Size j = x.columns[k];
            const double value = x.values[k] - centre[j];
            part.row(0)[j] += value;
            part.row(1)[j] += value * value;
            part.row(2)[j] += 1;
        }
    });
    for (Size j = 0; j < x.width; ++j) {
        const double zeros = static_cast<double>(x.rows) - stored.row(2)[j];
        out.row(0)[j] = stored.row(0)[j] - zeros * centre[j];
        out.row(1)[j] = stored.row(1)[j] + zeros * centre[j] * centre[j];
    }
}

template void gram_product(const SparseRows<float>&, const double*, const double*, double*, Job&);
template void gram_product(const SparseRows<double>&, const double*, const double*, double*, Job&);
template void project(const SparseRows<float>&, Input, const double*, Output, Job&);
template void project(const SparseRows<double>&, Input, const double*, Output, Job&);
template void column_sums(const SparseRows<float>&, const double*, Output, Job&);
template void column_sums(const SparseRows<double>&, const double*, Output, Job&);

} // namespace spbss
