// Holds what the bindings share. This folder alone knows Python.
//
// Each binding is a thin adaptor with the same four steps: check the shapes, allocate the results,
// take views of the arrays, and call the core through run(), which releases the global interpreter
// lock (GIL). The package checks the user's input; the checks here keep a mistake in the package
// from reaching memory.
//
// The folder is compiled once, as one translation unit, with little optimisation and for the
// baseline instruction set, and is linked into both modules. So a loop over the data belongs in the
// core, no header that is included here may use simd.hpp or pass an Eigen type, and names in the
// anonymous namespaces of these files must differ.
#pragma once

#include <algorithm>
#include <variant>

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "base/dense.hpp"
#include "bindings/gil.hpp"

namespace spbss {

namespace py = pybind11;
using namespace py::literals;

template <class T> using ArrayOf = py::array_t<T, py::array::c_style | py::array::forcecast>;
using Array = ArrayOf<double>;
using Integers = ArrayOf<std::int64_t>;

} // namespace spbss

// NumPy releases the GIL while it converts an argument, so that must outlive an exit too.
template <class T> struct pybind11::detail::pyobject_caster<spbss::ArrayOf<T>> {
    using Type = spbss::ArrayOf<T>;
    PYBIND11_TYPE_CASTER(Type, handle_type_name<Type>::name);

    bool load(handle source, bool convert) {
        if (!convert && !Type::check_(source))
            return false;
        value = spbss::outliving_exit(Type::ensure, source);
        return static_cast<bool>(value);
    }
    static handle cast(const handle& array, return_value_policy, handle) { return array.inc_ref(); }
};

namespace spbss {

// Copies a matrix. NumPy would release the GIL for that.
inline Array copy_of(const double* data, Size rows, Size columns) {
    Array copy({rows, columns});
    std::copy_n(data, rows * columns, copy.mutable_data());
    return copy;
}

// Raises ValueError in Python unless the condition holds.
inline void require(bool condition, const char* what) {
    if (!condition)
        throw std::invalid_argument(std::string("spbss_ext core: ") + what);
}

// Views an array as a matrix, with all its leading axes merged into the rows.
template <class T> View<const T> input(const ArrayOf<T>& array) {
    require(array.ndim() >= 2 && array.size() > 0, "expected a matrix");
    const Size columns = array.shape(array.ndim() - 1);
    return {array.data(), array.size() / columns, columns, columns};
}

// The user's rows stay in single precision if they have it. Anything else is converted to double.
using Floats = std::variant<Array, ArrayOf<float>>;

inline Stored stored(const Floats& array) {
    return std::visit([](const auto& each) { return Stored(input(each)); }, array);
}

inline Output output(Array& array) {
    const Input view = input(array);
    return {array.mutable_data(), view.rows, view.columns, view.stride};
}

// Requires low <= value < end of every value.
template <class T>
void require_range(const ArrayOf<T>& values, Size low, Size end, const char* what) {
    require(all_in_range(values.data(), values.size(), low, end), what);
}

inline AffineMap affine_map(Size columns, const Array& centre, const std::optional<Array>& matrix) {
    require(centre.size() == columns, "centre does not match the data");
    if (!matrix)
        return {centre.data(), columns, nullptr};
    const Input view = input(*matrix);
    require(view.rows == columns, "matrix does not match the data");
    return {centre.data(), columns, &view};
}

// Runs `body` without the GIL, and takes it back now and then for signals and progress.
inline void run(int threads, const py::object& progress, const std::function<void(Job&)>& body) {
    Job job(threads, [&](double share) {
        const WithGil gil;
        if (outliving_exit(PyErr_CheckSignals) != 0)
            throw py::error_already_set();
        if (!progress.is_none())
            call(progress, py::float_(share));
    });
    const WithoutGil released;
    body(job);
}

// Waking a thread takes longer than a small job does.
inline int threads_for(Size work, int threads) { return work < 150'000 ? 1 : threads; }

void bind_matrices(py::module_& m);
void bind_scatter(py::module_& m);
void bind_fields(py::module_& m);
void bind_refinement(py::module_& m);
void bind_factors(py::module_& m);

} // namespace spbss
