// Binds the functions of covariance models: likelihoods, kriging and simulation.
#include "bindings/common.hpp"

#include "fields/gapped.hpp"
#include "fields/gibbs.hpp"
#include "fields/kriging.hpp"
#include "fields/vecchia.hpp"
#include "search/nearest.hpp"

namespace spbss {
namespace {

// Python gives a model as the fields of Covariance, in their order.
using ModelSpec = std::tuple<Array, double, double, double, double, double>;

// The model refers to the table in `spec`, which must outlive it.
Covariance covariance(const ModelSpec& spec) {
    const auto& [table, first, range, partial_sill, nugget, twin_nugget] = spec;
    require(input(table).columns == Covariance::terms && input(table).rows >= 8, "bad table");
    return {input(table), first, range, partial_sill, nugget, twin_nugget};
}

std::vector<Covariance> covariances(const std::vector<ModelSpec>& specs) {
    require(!specs.empty(), "no models");
    std::vector<Covariance> models;
    for (const ModelSpec& spec : specs)
        models.push_back(covariance(spec));
    return models;
}

ConditioningSets conditioning_sets(const Array& points, const ArrayOf<Id>& targets,
                                   const ArrayOf<Id>& neighbors, Size n_rows) {
    const ConditioningSets sites{input(points), targets.data(), input(neighbors)};
    require(sites.neighbors.rows == targets.size(), "one list for each target");
    require(n_rows == sites.points.rows, "one row for each site");
    require_range(targets, 0, sites.points.rows, "target out of range");
    require_range(neighbors, 0, sites.points.rows, "neighbour out of range");
    return sites;
}

void bind_vecchia(py::module_& m) {
    m.def(
        "covariance_matrix",
        [](const Array& a, const Array& b, const ModelSpec& spec, int threads) {
            const Input rows = input(a), columns = input(b);
            const Covariance model = covariance(spec);
            require(rows.columns == columns.columns, "dimensions differ");
            Array result({rows.rows, columns.rows});
            const Output out = output(result);
            run(threads_for(result.size(), threads), py::none(),
                [&](Job& job) { covariance_matrix(rows, columns, model, out, job); });
            return result;
        },
        "a"_a, "b"_a, "model"_a, "threads"_a);

    m.def(
        "earlier_neighbors",
        [](const Array& points, const ArrayOf<Id>& targets, Size count, double limit, int threads) {
            const Input sites = input(points);
            const Id* const list = targets.data();
            require_range(targets, 0, sites.rows, "target out of range");
            require(count > 0 && is_ascending(list, targets.size()), "bad targets");
            ArrayOf<Id> result({targets.size(), count});
            const View<Id> out{result.mutable_data(), targets.size(), count, count};
            run(threads_for(4 * result.size(), threads), py::none(),
                [&](Job& job) { earlier_neighbors(sites, list, limit, out, job); });
            return result;
        },
        "points"_a, "targets"_a, py::kw_only(), "count"_a, "limit"_a, "threads"_a);

    m.def(
        "innovation_weights",
        [](const Array& points, const ArrayOf<Id>& targets, const ArrayOf<Id>& neighbors,
           const std::vector<ModelSpec>& specs, const Array& sum_to_one, int threads) {
            const ConditioningSets sites =
                conditioning_sets(points, targets, neighbors, input(points).rows);
            const auto models = covariances(specs);
            const Size count = sum_to_one.size();
            require(count == static_cast<Size>(models.size()), "one flag for each model");
            Array weights({count, targets.size(), sites.neighbors.columns + 1});
            const Output out = output(weights);
            const double* const ordinary = sum_to_one.data();
            run(threads_for(8 * weights.size(), threads), py::none(),
                [&](Job& job) { innovation_weights(sites, models, ordinary, out, job); });
            return weights;
        },
        "points"_a, py::kw_only(), "targets"_a, "neighbors"_a, "models"_a, "sum_to_one"_a,
        "threads"_a);

    m.def(
        "innovations",
        [](const Array& points, const ArrayOf<Id>& targets, const ArrayOf<Id>& neighbors,
           const std::vector<ModelSpec>& specs, const Array& values, const Integers& columns,
           int threads) {
            const Input data = input(values);
            const ConditioningSets sites = conditioning_sets(points, targets, neighbors, data.rows);
            const auto models = covariances(specs);
            const auto wanted = input(columns);
            require(wanted.rows == static_cast<Size>(models.size()), "one list for each model");
            require_range(columns, 0, data.columns, "column out of range");
            Array errors({wanted.rows, wanted.columns + 1, targets.size()});
            Array deviations({wanted.rows, targets.size()});
            const Output out = output(errors), out_deviations = output(deviations);
            run(threads_for(8 * wanted.rows * neighbors.size(), threads), py::none(),
                [&](Job& job) {
                    innovations(sites, models, data, wanted, out, out_deviations, job);
                });
            return py::make_tuple(errors, deviations);
        },
        "points"_a, py::kw_only(), "targets"_a, "neighbors"_a, "models"_a, "values"_a, "columns"_a,
        "threads"_a);

    m.def(
        "quadratic_forms",
        [](const Array& points, const ArrayOf<Id>& targets, const ArrayOf<Id>& neighbors,
           const std::vector<ModelSpec>& specs, const Array& values, int threads) {
            const Input data = input(values);
            const ConditioningSets sites = conditioning_sets(points, targets, neighbors, data.rows);
            const auto models = covariances(specs);
            Array forms({static_cast<Size>(models.size()), data.columns + 1, data.columns + 1});
            const Output out = output(forms);
            run(threads_for(8 * forms.shape(0) * neighbors.size(), threads), py::none(),
                [&](Job& job) { quadratic_forms(sites, models, data, out, job); });
            return forms;
        },
        "points"_a, py::kw_only(), "targets"_a, "neighbors"_a, "models"_a, "values"_a, "threads"_a);

    m.def(
        "color_noise",
        [](const Array& points, const ArrayOf<Id>& targets, const ArrayOf<Id>& neighbors,
           const ModelSpec& spec, const Array& noise, int threads) {
            const ConditioningSets sites =
                conditioning_sets(points, targets, neighbors, input(noise).columns);
            const Covariance model = covariance(spec);
            require(targets.size() == sites.points.rows, "every site must be a target");
            const Input normal = input(noise);
            Array fields({normal.rows, normal.columns});
            const Output out = output(fields);
            run(threads, py::none(),
                [&](Job& job) { color_noise(sites, model, normal, out, job); });
            return fields;
        },
        "points"_a, py::kw_only(), "targets"_a, "neighbors"_a, "model"_a, "noise"_a, "threads"_a);
}

void bind_nearest(py::module_& m) {
    py::class_<NearestSites>(m, "NearestSites", py::module_local())
        .def(py::init([](const Array& points) {
                 const Input sites = input(points);
                 const WithoutGil released;
                 return std::make_unique<NearestSites>(sites);
             }),
             "points"_a)
        .def(
            "nearest",
            [](const NearestSites& sites, const Array& at, Size count, int threads, bool grouped) {
                const Input targets = input(at);
                require(targets.columns == sites.points().columns, "dimensions differ");
                require(0 < count && count <= sites.points().rows, "bad number of neighbours");
                ArrayOf<Id> rows({targets.rows, count});
                Array distances({targets.rows, count});
                const View<Id> ids{rows.mutable_data(), targets.rows, count, count};
                const Output out = output(distances);
                run(threads_for(4 * rows.size(), threads), py::none(),
                    [&](Job& job) { sites.nearest(targets, grouped, ids, out, job); });
                return py::make_tuple(rows, distances);
            },
            "at"_a, "count"_a, "threads"_a, "grouped"_a = true);
}

Samples samples(const Array& points, const Array& errors, const Array& values) {
    const Input sites = input(points), nugget_factors = input(errors), data = input(values);
    require(nugget_factors.rows == sites.rows && nugget_factors.columns == 2,
            "two errors for each site");
    require(values.ndim() == 3 && values.shape(0) == sites.rows, "values for each site");
    return {sites, nugget_factors, data, values.shape(1)};
}

py::tuple krige_fields(const Array& points, const Array& errors, const Array& values,
                       const std::vector<ModelSpec>& specs, const Array& at,
                       const ArrayOf<Id>& neighbors, bool ordinary, int threads) {
    const Samples data = samples(points, errors, values);
    const std::vector<Covariance> models = covariances(specs);
    const Input targets = input(at);
    const auto lists = input(neighbors);
    require(data.width == static_cast<Size>(models.size()), "one model for each field");
    require(targets.columns == data.points.columns && lists.rows == targets.rows, "bad targets");
    require_range(neighbors, 0, data.points.rows, "neighbour out of range");
    Array means({targets.rows, data.width, data.n_sets()}), variances({targets.rows, data.width});
    const Output out = output(means), out_variances = output(variances);
    run(threads_for(variances.size() * lists.columns * lists.columns, threads), py::none(),
        [&](Job& job) { krige(data, models, targets, lists, ordinary, out, out_variances, job); });
    return py::make_tuple(means, variances);
}

std::vector<AnisotropicModel> anisotropic_models(const std::vector<ModelSpec>& specs,
                                                 const Array& stretches, Size d) {
    const Input maps = input(stretches);
    require(maps.columns == d && maps.rows == d * static_cast<Size>(specs.size()), "bad stretches");
    std::vector<AnisotropicModel> models;
    for (const Covariance& model : covariances(specs))
        models.push_back({model, maps.block(d * static_cast<Size>(models.size()), 0, d, d)});
    return models;
}

MixingModel mixing_model(const Samples& data, const Array& unmixing,
                         const std::vector<ModelSpec>& specs, const Array& stretches) {
    MixingModel model{input(unmixing), anisotropic_models(specs, stretches, data.points.columns)};
    require(model.unmixing.rows == data.width && model.unmixing.columns == data.width &&
                static_cast<Size>(specs.size()) == data.width,
            "one source for each variable");
    return model;
}

SiteLists lists_of(const ArrayOf<Id>& sites, const Integers& starts, Size n_sites) {
    const std::int64_t *first = starts.data(), *end = first + starts.size();
    require(starts.size() > 1 && std::adjacent_find(first, end, std::greater_equal<>()) == end,
            "empty list");
    require_range(starts, 0, sites.size() + 1, "list out of range");
    require_range(sites, 0, n_sites, "site out of range");
    return {sites.data(), first, starts.size() - 1};
}

py::tuple cokrige_sources(const Array& points, const Array& errors, const Array& values,
                          const Array& unmixing, const std::vector<ModelSpec>& specs,
                          const Array& stretches, const Array& at, const ArrayOf<Id>& neighbors,
                          const Integers& starts, const Integers& hits, bool ordinary, bool local,
                          int threads) {
    const Samples data = samples(points, errors, values);
    const MixingModel model = mixing_model(data, unmixing, specs, stretches);
    const Input targets = input(at);
    const SiteLists lists = lists_of(neighbors, starts, data.points.rows);
    require(targets.columns == data.points.columns && hits.size() == targets.rows &&
                (lists.count == targets.rows || lists.count == 1),
            "bad targets");
    const std::int64_t* const sites = hits.data();
    const Means assumed = ordinary ? Means::unknown : local ? Means::local : Means::zero;
    Array means({targets.rows, data.width, data.n_sets()});
    Array error_covariances({targets.rows, data.width, data.width});
    const Output out = output(means), out_covariances = output(error_covariances);
    run(threads, py::none(), [&](Job& job) {
        cokrige(data, model, targets, lists, sites, assumed, out, out_covariances, job);
    });
    return py::make_tuple(means, error_covariances);
}

py::tuple likelihood_with_gaps(const Array& points, const Array& errors, const Array& values,
                               const Array& unmixing, const std::vector<ModelSpec>& specs,
                               const Array& stretches, const std::vector<ModelSpec>& trial_specs,
                               const Array& trial_stretches, const Integers& owners,
                               const ArrayOf<Id>& sites, const Integers& starts, int threads) {
    const Samples data = samples(points, errors, values);
    const MixingModel model = mixing_model(data, unmixing, specs, stretches);
    const SiteLists blocks = lists_of(sites, starts, data.points.rows);
    const Trials trials{anisotropic_models(trial_specs, trial_stretches, data.points.columns),
                        owners.data()};
    require(data.n_sets() == 1 && owners.size() == static_cast<Size>(trial_specs.size()),
            "bad trials");
    require_range(owners, 0, data.width, "source out of range");
    Array costs(blocks.count), unmixing_gradient({blocks.count, data.width, data.width});
    Array mean_gradient({blocks.count, data.width}), trial_changes({blocks.count, owners.size()});
    const LikelihoodTerms out{costs.mutable_data(), output(unmixing_gradient),
                              output(mean_gradient), output(trial_changes)};
    run(threads, py::none(),
        [&](Job& job) { gapped_likelihood(data, model, trials, blocks, out, job); });
    return py::make_tuple(costs, unmixing_gradient, mean_gradient, trial_changes);
}

Array sample_bounded_cells(const Array& values, const ArrayOf<Id>& neighbors, const Array& factors,
                           const Array& unmixing, const Integers& positions, const Array& bounds,
                           const Array& noise) {
    const Input data = input(values), weights = input(factors), rows = input(unmixing),
                normal = input(noise);
    const auto lists = input(neighbors);
    const BoundedCells cells{positions.data(), input(bounds)};
    require(lists.rows == data.rows && rows.columns == data.columns, "one list for each site");
    require(weights.rows == rows.rows * data.rows && weights.columns == lists.columns + 1,
            "factors for each source and site");
    require(cells.bounds.rows == positions.size() && cells.bounds.columns == 2 &&
                is_ascending(cells.positions, positions.size()),
            "bad cells");
    require(normal.columns == static_cast<Size>(relaxations.size()), "bad noise");
    require_range(positions, 0, values.size(), "cell out of range");
    require_range(neighbors, 0, data.rows, "neighbour out of range");
    Array drawn = copy_of(data.data, data.rows, data.columns);
    const Output out = output(drawn);
    run(1, py::none(),
        [&](Job& job) { gibbs_sweeps(lists, weights, rows, cells, normal, out, job); });
    return drawn;
}

} // namespace

void bind_fields(py::module_& m) {
    bind_vecchia(m);
    bind_nearest(m);
    m.def("krige", &krige_fields, "points"_a, py::kw_only(), "errors"_a, "values"_a, "models"_a,
          "at"_a, "neighbors"_a, "ordinary"_a, "threads"_a);
    m.def("cokrige", &cokrige_sources, "points"_a, py::kw_only(), "errors"_a, "values"_a,
          "unmixing"_a, "models"_a, "stretches"_a, "at"_a, "neighbors"_a, "starts"_a, "hits"_a,
          "ordinary"_a, "local"_a, "threads"_a);
    m.def("gibbs_sweeps", &sample_bounded_cells, "values"_a, py::kw_only(), "neighbors"_a,
          "factors"_a, "unmixing"_a, "cells"_a, "bounds"_a, "noise"_a);
    m.def("gapped_likelihood", &likelihood_with_gaps, "points"_a, py::kw_only(), "errors"_a,
          "values"_a, "unmixing"_a, "models"_a, "stretches"_a, "trials"_a, "trial_stretches"_a,
          "owners"_a, "sites"_a, "starts"_a, "threads"_a);
}

} // namespace spbss
