// Multiplies by a sparse matrix X in compressed sparse row (CSR) form.
//
// The idiom is implicit centring. Subtracting the column means would fill the matrix, so each
// function works on the stored values, and takes the effect of the means as a separate `shift` or
// `centre`.
#pragma once

#include "base/dense.hpp"

namespace spbss {

// SparseRows refers to CSR arrays that it does not own. No row may list a column twice.
template <class T> struct SparseRows {
    const T* values;
    const std::int32_t* columns;
    const std::int64_t* starts; // of each row, and the end of the last
    Size rows, width;
};

// Computes out = Y' Y v in one pass over X, where the rows of Y are those of X less `centre`.
template <class T>
void gram_product(const SparseRows<T>& x, const double* centre, const double* v, double* out,
                  Job& job);

// Computes out = X matrix, and subtracts `shift` from each row.
template <class T>
void project(const SparseRows<T>& x, Input matrix, const double* shift, Output out, Job& job);

// Writes the column sums of x - centre to the first row of `out`, and those of its square to the
// second. The zeros that are not stored count too.
template <class T>
void column_sums(const SparseRows<T>& x, const double* centre, Output out, Job& job);

} // namespace spbss
