// Declares dense matrices, their products, and the passes over a data matrix that use them.
//
// The idiom is the non-owning view: functions take an Input or an Output, which is a pointer with a
// shape and a row stride. NumPy's arrays, blocks of them and scratch space are thus passed alike,
// without a copy, and no header needs Eigen. The rows of a Matrix are padded to whole vectors, so
// that loops over them need no scalar remainder.
//
// In formulas, a' is the transpose of a.
#pragma once

#include <array>
#include <type_traits>
#include <vector>

#include "base/runtime.hpp"

namespace spbss {

// Asks for memory that will soon be read. It is only a hint.
inline void prefetch([[maybe_unused]] const void* address) {
#ifdef __GNUC__
    __builtin_prefetch(address);
#endif
}

// A View refers to a row-major matrix that it does not own. `stride` is the step from row to row.
template <class T> struct View {
    T* data;
    Size rows, columns, stride;
    T* row(Size i) const { return data + i * stride; }
    View block(Size first_row, Size first_column, Size n_rows, Size n_columns) const {
        SPBSS_ASSERT(first_row >= 0 && n_rows >= 0 && first_row + n_rows <= rows);
        return {row(first_row) + first_column, n_rows, n_columns, stride};
    }
    operator View<const T>() const { return {data, rows, columns, stride}; }
};
using Input = View<const double>;
using Output = View<double>;

// Stored refers to the user's rows, in single or double precision. An AffineMap converts them as
// it reads them, so they need no copy.
struct Stored {
    Stored(Input x) : Stored(x, false) {}
    Stored(View<const float> x) : Stored(x, true) {}

    // Calls f with the rows from `first` to `end`, as a View of their own type.
    template <class F> auto visit(Size first, Size end, F f) const {
        const auto as = [&](auto* values) {
            using Value = std::remove_pointer_t<decltype(values)>;
            return f(View<Value>{values + first * stride_, end - first, columns, stride_});
        };
        return single_ ? as(static_cast<const float*>(data_))
                       : as(static_cast<const double*>(data_));
    }

    Stored slice(Size first, Size end) const {
        return visit(first, end, [](auto view) { return Stored(view); });
    }

    Size rows, columns;

  private:
    template <class T>
    Stored(View<T> x, bool single)
        : rows(x.rows), columns(x.columns), data_(x.data), stride_(x.stride), single_(single) {}

    const void* data_;
    Size stride_;
    bool single_;
};

// A Matrix owns its memory, and starts as zeros. Rows are padded with zeros to whole vectors.
class Matrix : public Output {
  public:
    Matrix(Size n_rows, Size n_columns);
    explicit Matrix(Input source);
    void set_zero();

  private:
    Buffer<double> memory_;
};

// These products read the rows of b, and write those of c, up to the end of their last vector, so
// both need padding.
void set_product(Input a, Input b, Output c);            // c = a b
void add_product(Input a, Input b, Output c);            // c += a b
void set_transposed_product(Input a, Input b, Output c); // c = a' b, for a narrow a
void add_transposed_product(Input a, Input b, Output c); // c += a' b

// These two never use Eigen. That suits a c with few rows, and makes each of its entries
// independent of the shape.
void add_thin_product(Input a, Input b, Output c);
void add_thin_transposed_product(Input a, Input b, Output c);

// Adds a' b to the upper triangle of a square c, and leaves the lower one unspecified.
void add_upper_product(Input a, Input b, Output c);

// Copies the upper triangle of a square matrix to the lower one.
void mirror_upper(Output c);

// Returns the least and the greatest value, or NaN for both if one is not finite.
std::array<double, 2> extremes(const double* x, Size count);
std::array<double, 2> extremes(const float* x, Size count);

// Returns whether low <= values[i] < end for all i. T is a 32-bit or 64-bit index.
template <class T> bool all_in_range(const T* values, Size count, Size low, Size end);

// Returns whether no value is less than the one before it.
template <class T> bool is_ascending(const T* values, Size count);

// Replaces each value by its exponential.
void exponentiate(double* x, Size count);

// An AffineMap takes a row x to (x - centre) matrix, or without a matrix only centres it. Passes
// apply it to one block of rows at a time, so that they need no whitened copy of the data.
class AffineMap {
  public:
    AffineMap(const double* centre, Size columns, const Input* matrix);
    Size inputs() const { return centre_.columns; }
    Size outputs() const { return has_matrix_ ? matrix_.columns : inputs(); }

    // Maps rows order[0], order[1], ... of x to the padded rows of `out`; without `order`, rows
    // 0, 1, ... `scratch` comes from make_scratch() and belongs to one thread.
    void apply(Stored x, const Id* order, Output out, Matrix& scratch) const;
    Matrix make_scratch() const;

  private:
    template <class T> void apply_to(View<T> x, const Id* order, Output out, Matrix& scratch) const;

    Matrix centre_, matrix_;
    bool has_matrix_;
};

// Computes the sum of the mapped rows y, and the sum of y y'.
void moments(Stored x, const AffineMap& map, double* sum, Output products, Job& job);

// Does the same for the spatial signs y / |y| of the rows longer than `least_norm`. `norms` gets
// the sum of 1 / |y| over those rows, and the number of the others.
void sign_moments(Stored x, const AffineMap& map, double least_norm, double* sum, Output products,
                  double* norms, Job& job);

// Maps each row of x to a row of `out`, which need not be padded.
void project(Stored x, const AffineMap& map, Output out, Job& job);

// Returns how many partial sums of `doubles` numbers a parallel pass over `items` keeps. The count
// does not depend on the threads, and the sums are added in order, so neither does the result.
Size partial_sum_count(Size items, Size doubles, Size input_doubles);

// Sets `total` to the sum of the consecutive blocks of `parts`, each of the shape of `total`.
void add_up(Input parts, Output total);

} // namespace spbss
