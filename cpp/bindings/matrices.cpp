// Binds the dense and sparse products, the screen of columns, and the diagonaliser.
#include "bindings/common.hpp"

#include "base/sparse.hpp"
#include "diagonalize.hpp"
#include "screen.hpp"

namespace spbss {
namespace {

void bind_dense(py::module_& m) {
    m.def(
        "extremes",
        [](const Floats& x) {
            const auto of_array = [](const auto& array) {
                const auto* const values = array.data();
                const Size count = array.size();
                const WithoutGil released;
                return extremes(values, count);
            };
            return std::visit(of_array, x);
        },
        "x"_a);

    m.def(
        "split_columns",
        [](const Floats& x, Size n_sampled, bool logarithms, double spike, int threads) {
            require(n_sampled > 0, "no rows to sample");
            const Stored data = stored(x);
            std::vector<Split> splits;
            run(threads_for(data.rows * data.columns, threads), py::none(),
                [&](Job& job) { splits = split_columns(data, n_sampled, logarithms, spike, job); });
            py::list rows;
            for (const Split& s : splits)
                rows.append(
                    py::make_tuple(s.cut, s.share, s.distance, s.width, s.between, s.spiked));
            return rows;
        },
        "x"_a, "n_sampled"_a, "logarithms"_a, "spike"_a, "threads"_a);

    m.def(
        "moments",
        [](const Floats& x, const Array& centre, const std::optional<Array>& matrix, int threads) {
            const Stored data = stored(x);
            const AffineMap map = affine_map(data.columns, centre, matrix);
            Array sum(map.outputs()), products({map.outputs(), map.outputs()});
            double* const total = sum.mutable_data();
            const Output out = output(products);
            run(threads_for(data.rows * data.columns, threads), py::none(),
                [&](Job& job) { moments(data, map, total, out, job); });
            return py::make_tuple(sum, products);
        },
        "x"_a, "centre"_a, "matrix"_a, "threads"_a);

    m.def(
        "sign_moments",
        [](const Floats& x, const Array& centre, const Array& matrix, double least_norm,
           int threads) {
            const Stored data = stored(x);
            const AffineMap map = affine_map(data.columns, centre, matrix);
            Array sum(map.outputs()), products({map.outputs(), map.outputs()});
            double *const total = sum.mutable_data(), norms[2] = {};
            const Output out = output(products);
            run(threads_for(data.rows * data.columns, threads), py::none(),
                [&](Job& job) { sign_moments(data, map, least_norm, total, out, norms, job); });
            return py::make_tuple(sum, products, norms[0], norms[1]);
        },
        "x"_a, "centre"_a, "matrix"_a, py::kw_only(), "least_norm"_a, "threads"_a);

    m.def(
        "project",
        [](const Floats& x, const Array& centre, const Array& matrix, int threads) {
            const Stored data = stored(x);
            const AffineMap map = affine_map(data.columns, centre, matrix);
            Array result({data.rows, map.outputs()});
            const Output out = output(result);
            run(threads_for(data.rows * data.columns, threads), py::none(),
                [&](Job& job) { project(data, map, out, job); });
            return result;
        },
        "x"_a, "centre"_a, "matrix"_a, "threads"_a);

    m.def(
        "joint_diagonalize",
        [](const Array& matrices, double tolerance, Size max_sweeps, int threads,
           const py::object& progress) {
            const Input stack = input(matrices);
            require(stack.rows % stack.columns == 0, "matrices must be square");
            Array rotation({stack.columns, stack.columns});
            const Output out = output(rotation);
            Sweeps sweeps{};
            run(stack.columns <= direct_limit ? 1 : threads, progress, [&](Job& job) {
                sweeps = joint_diagonalize(stack, tolerance, max_sweeps, out, job);
            });
            return py::make_tuple(rotation, sweeps.count, sweeps.converged);
        },
        "matrices"_a, py::kw_only(), "tolerance"_a, "max_sweeps"_a, "threads"_a, "progress"_a);
}

// A SparseMatrix holds CSR arrays, which are checked once, and keeps them alive.
struct SparseMatrix {
    py::array values;
    ArrayOf<std::int32_t> columns;
    Integers starts;
    Size width;

    Size rows() const { return starts.size() - 1; }

    // Calls task(rows, job) with the rows in their own number type.
    template <class Task> void visit(int threads, Task task) const {
        const auto with = [&](auto* data) {
            using Value = std::decay_t<decltype(*data)>;
            const SparseRows<Value> x{data, columns.data(), starts.data(), rows(), width};
            run(threads_for(values.size(), threads), py::none(), [&](Job& job) { task(x, job); });
        };
        if (values.itemsize() == sizeof(float))
            with(static_cast<const float*>(values.data()));
        else
            with(static_cast<const double*>(values.data()));
    }
};

void bind_sparse(py::module_& m) {
    py::class_<SparseMatrix>(m, "SparseRows", py::module_local())
        .def(py::init([](const py::array& values, const ArrayOf<std::int32_t>& columns,
                         const Integers& starts, Size width) {
                 require(py::isinstance<Array>(values) || py::isinstance<ArrayOf<float>>(values),
                         "values must be contiguous floats");
                 require(columns.size() == values.size() && starts.size() > 1 && width > 0 &&
                             is_ascending(starts.data(), starts.size()),
                         "bad sparse matrix");
                 require_range(starts, 0, values.size() + 1, "row out of range");
                 require_range(columns, 0, width, "column out of range");
                 return SparseMatrix{values, columns, starts, width};
             }),
             "values"_a, "columns"_a, "starts"_a, "width"_a)
        .def(
            "gram_product",
            [](const SparseMatrix& x, const Array& centre, const Array& v, int threads) {
                require(centre.size() == x.width && v.size() == x.width,
                        "one factor for each column");
                Array result(x.width);
                double* const out = result.mutable_data();
                x.visit(threads, [&](auto rows, Job& job) {
                    gram_product(rows, centre.data(), v.data(), out, job);
                });
                return result;
            },
            "centre"_a, "v"_a, "threads"_a)
        .def(
            "project",
            [](const SparseMatrix& x, const Array& matrix, const Array& shift, int threads) {
                const Input factors = input(matrix);
                require(factors.rows == x.width && shift.size() == factors.columns, "bad matrix");
                Array result({x.rows(), factors.columns});
                const Output out = output(result);
                x.visit(threads, [&](auto rows, Job& job) {
                    project(rows, factors, shift.data(), out, job);
                });
                return result;
            },
            "matrix"_a, "shift"_a, "threads"_a)
        .def(
            "column_sums",
            [](const SparseMatrix& x, const Array& centre, int threads) {
                require(centre.size() == x.width, "centre does not match the data");
                Array result({Size{2}, x.width});
                const Output out = output(result);
                x.visit(threads,
                        [&](auto rows, Job& job) { column_sums(rows, centre.data(), out, job); });
                return result;
            },
            "centre"_a, "threads"_a);
}

} // namespace

void bind_matrices(py::module_& m) {
    bind_dense(m);
    bind_sparse(m);
}

} // namespace spbss
