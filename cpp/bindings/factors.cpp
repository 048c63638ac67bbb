// Binds the two searches of factor_sbss.
#include "bindings/common.hpp"

#include "factors/pham.hpp"
#include "factors/varimax.hpp"

namespace spbss {
namespace {

Array varimax_rotation(const Array& loadings) {
    const Input given = input(loadings);
    Array rotation({given.columns, given.columns});
    const Output out = output(rotation);
    run(1, py::none(), [&](Job& job) { varimax(given, out, job); });
    return rotation;
}

py::tuple diagonalize_obliquely(const Array& matrices, const Array& weights, const Array& start,
                                const Array& loadings, const Array& level, double strength,
                                double small, double tolerance, Size max_steps, int threads,
                                const py::object& progress) {
    const Input triangles = input(matrices), first = input(start);
    const SparsePrior prior{input(loadings), level.data(), strength, small};
    const Size m = first.rows;
    require(first.columns == m && prior.loadings.columns == m &&
                triangles.columns == m * (m + 1) / 2,
            "the sizes of the matrices differ");
    require(weights.size() == triangles.rows, "one weight for each matrix");
    require(level.size() == prior.loadings.rows, "one level for each variable");
    Array unmixing = copy_of(first.data, m, m);
    const Output out = output(unmixing);
    const double* const factors = weights.data();
    Sweeps steps{};
    run(threads_for(matrices.size(), threads), progress, [&](Job& job) {
        steps = pham_diagonalize(triangles, factors, prior, tolerance, max_steps, out, job);
    });
    return py::make_tuple(unmixing, steps.count, steps.converged);
}

} // namespace

void bind_factors(py::module_& m) {
    m.def("varimax", &varimax_rotation, "loadings"_a);
    m.def("pham_diagonalize", &diagonalize_obliquely, "matrices"_a, py::kw_only(), "weights"_a,
          "start"_a, "loadings"_a, "level"_a, "strength"_a, "small"_a, "tolerance"_a, "max_steps"_a,
          "threads"_a, "progress"_a);
}

} // namespace spbss
