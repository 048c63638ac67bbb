#include "refinement/neighbors.hpp"

#include "base/simd.hpp"

namespace spbss {
namespace {

// These exchanges bring the two middle values of eight to the places 3 and 4.
constexpr int exchanges[][2] = {{0, 2}, {1, 3}, {4, 6}, {5, 7}, {0, 4}, {1, 5}, {2, 6}, {3, 7},
                                {0, 1}, {2, 3}, {4, 5}, {6, 7}, {2, 4}, {3, 5}, {1, 4}, {3, 6}};

// Fills a row that has no padding. compute(load) gets a function that reads some of its columns
// from a row of `values`. The last vector may overlap the one before it.
template <class Compute> void fill_row(Input values, double* row, Compute compute) {
    const Size p = values.columns;
    for (Size j = 0; p >= lanes && j < p; j += lanes) {
        const Size first = std::min(j, p - lanes);
        compute([=](Size i) { return Vec::load(values.row(i) + first); }).store(row + first);
    }
    for (Size j = 0; p < lanes && j < p; ++j) {
        double each[lanes];
        compute([=](Size i) { return Vec::all(values.row(i)[j]); }).store(each);
        row[j] = each[0];
    }
}

} // namespace

void neighbor_medians(Input values, View<const Id> lists, Output out) {
    SPBSS_ASSERT(lists.columns == 8);
    for (Size i = 0; i < lists.rows; ++i)
        fill_row(values, out.row(i), [&](auto load) {
            Vec x[8];
            for (int k = 0; k < 8; ++k)
                x[k] = load(lists.row(i)[k]);
            for (const auto& pair : exchanges) {
                const Vec a = x[pair[0]], b = x[pair[1]];
                x[pair[0]] = min(a, b);
                x[pair[1]] = max(a, b);
            }
            return (x[3] + x[4]) * Vec::all(0.5);
        });
}

void neighbor_sums(Input values, View<const Id> lists, Input weights, Output out) {
    for (Size i = 0; i < lists.rows; ++i)
        fill_row(values, out.row(i), [&](auto load) {
            Vec total = Vec::all(0);
            for (Size k = 0; k < lists.columns; ++k)
                total = mul_add(Vec::all(weights.row(i)[k]), load(lists.row(i)[k]), total);
            return total;
        });
}

} // namespace spbss
