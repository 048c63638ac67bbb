// Binds the inner loops of refinement.
#include "bindings/common.hpp"

#include "refinement/neighbors.hpp"
#include "refinement/scores.hpp"

namespace spbss {
namespace {

Patch patch_of(const ArrayOf<Id>& columns, const ArrayOf<Id>& others, Size n_rows) {
    const Patch patch{input(columns), input(others)};
    require(patch.others.rows == patch.columns.rows, "two lists for each target");
    require_range(columns, 0, n_rows, "column out of range");
    require_range(others, 0, patch.others.rows, "target out of range");
    return patch;
}

// Returns the work for one source: filtering, and then a few passes that find its scales.
Size work_on(const Patch& patch) {
    return patch.columns.rows * (patch.columns.columns + 3 * patch.others.columns);
}

std::vector<Input> filters_of(const std::vector<Array>& weights, const Patch& patch, Size count) {
    require(static_cast<Size>(weights.size()) == count, "one filter for each source");
    std::vector<Input> filters;
    for (const Array& each : weights) {
        const Input filter = filters.emplace_back(input(each));
        require(filter.rows == patch.columns.rows && filter.columns == patch.columns.columns,
                "one weight for each column");
    }
    return filters;
}

// Python gives a distribution as a row with the fields of Distribution, in their order.
std::vector<Distribution> distributions_of(const Array& parameters, Size count) {
    const Input rows = input(parameters);
    require(rows.rows == count && rows.columns == 3, "bad distributions");
    std::vector<Distribution> distributions;
    for (Size j = 0; j < count; ++j)
        distributions.push_back({rows.row(j)[0], rows.row(j)[1], rows.row(j)[2]});
    return distributions;
}

Sources sources_of(const Array& values, const Patch& patch, const std::vector<Array>& filters,
                   const Array& distributions) {
    const Size r = input(values).columns;
    return {input(values), filters_of(filters, patch, r), distributions_of(distributions, r)};
}

Array costs_of_distributions(const Array& sources, const ArrayOf<Id>& columns,
                             const ArrayOf<Id>& others, const std::vector<Array>& filters,
                             const Array& distributions, const ArrayOf<bool>& wanted, int threads) {
    const Input values = input(sources);
    const auto marks = input(wanted);
    const Patch patch = patch_of(columns, others, values.columns);
    const std::vector<Input> weights = filters_of(filters, patch, values.rows);
    const std::vector<Distribution> candidates = distributions_of(distributions, marks.columns);
    require(marks.rows == values.rows, "one row of marks for each source");
    Array costs({marks.rows, marks.columns});
    const Output out = output(costs);
    run(threads_for(values.rows * work_on(patch), threads), py::none(),
        [&](Job& job) { distribution_costs(patch, weights, values, candidates, marks, out, job); });
    return costs;
}

py::tuple sum_equations(const Array& values, const ArrayOf<Id>& columns, const ArrayOf<Id>& others,
                        const std::vector<Array>& filters, const Array& distributions,
                        const Integers& starts, bool observed, const std::optional<Array>& scales,
                        int threads) {
    const Patch patch = patch_of(columns, others, input(values).rows);
    const Sources sources = sources_of(values, patch, filters, distributions);
    const Size r = sources.values.columns, n = patch.columns.rows;
    require(starts.size() > 1, "no blocks");
    require_range(starts, 0, n + 1, "block out of range");
    const Input given = scales ? input(*scales) : Input{nullptr, r, n, n};
    require(given.rows == r && given.columns == n, "one scale for each innovation");
    Array block_sums({starts.size() - 1, r, r}), curvature({r, r}), found({r, n}),
        costs({r, Size{2}});
    const EquationSums out{output(block_sums), output(curvature), output(found), output(costs)};
    const std::int64_t* const blocks = starts.data();
    run(threads_for(r * work_on(patch), threads), py::none(), [&](Job& job) {
        likelihood_equations(patch, sources, blocks, observed, given.data ? &given : nullptr, out,
                             job);
    });
    return py::make_tuple(block_sums, curvature, found, costs);
}

py::tuple respond_to_probes(const Array& values, const ArrayOf<Id>& columns,
                            const ArrayOf<Id>& others, const std::vector<Array>& filters,
                            const Array& distributions, const Array& probes, int threads) {
    const Patch patch = patch_of(columns, others, input(values).rows);
    const Sources sources = sources_of(values, patch, filters, distributions);
    const Input changes = input(probes);
    require(changes.rows == sources.values.rows, "one probe for each row");
    const Size r = sources.values.columns;
    Array gradients({r, changes.rows}), responses({r, changes.rows, changes.columns});
    const Output out = output(gradients), out_responses = output(responses);
    run(threads_for(2 * responses.size(), threads), py::none(),
        [&](Job& job) { score_responses(patch, sources, changes, out, out_responses, job); });
    return py::make_tuple(gradients, responses);
}

Array predict_from_neighbors(const Array& values, const ArrayOf<Id>& neighbors,
                             const std::optional<Array>& weights) {
    const Input data = input(values);
    const auto lists = input(neighbors);
    const Input factors = weights ? input(*weights) : Input{};
    require(weights ? factors.rows == lists.rows && factors.columns >= lists.columns
                    : lists.columns == 8,
            "weights for each list, or lists of eight");
    require_range(neighbors, 0, data.rows, "neighbour out of range");
    Array predictions({lists.rows, data.columns});
    const Output out = output(predictions);
    run(1, py::none(), [&](Job&) {
        if (factors.data)
            neighbor_sums(data, lists, factors, out);
        else
            neighbor_medians(data, lists, out);
    });
    return predictions;
}

} // namespace

void bind_refinement(py::module_& m) {
    m.def("predict_from_neighbors", &predict_from_neighbors, "values"_a, "neighbors"_a,
          "weights"_a);
    m.def("distribution_costs", &costs_of_distributions, "sources"_a, py::kw_only(), "columns"_a,
          "others"_a, "filters"_a, "distributions"_a, "wanted"_a, "threads"_a);
    m.def("likelihood_equations", &sum_equations, "sources"_a, py::kw_only(), "columns"_a,
          "others"_a, "filters"_a, "distributions"_a, "starts"_a, "observed"_a, "scales"_a,
          "threads"_a);
    m.def("score_responses", &respond_to_probes, "sources"_a, py::kw_only(), "columns"_a,
          "others"_a, "filters"_a, "distributions"_a, "probes"_a, "threads"_a);
}

} // namespace spbss
