// Vecchia's approximation of a Gaussian field: each site depends on a few nearest earlier ones.
#pragma once

#include "fields/covariance.hpp"

namespace spbss {

struct Conditioning {
    Input points;
    const Id* targets;
    View<const Id> neighbors; // a row for each target
};

// The factors that turn a field into innovations: the errors of predicting each target from its
// neighbours, divided by their standard deviations. Row (model, target) holds the factors of the
// neighbours, 0 beyond the end of a short list, and last that of the target itself. Where
// `sum_to_one` is 1 the prediction is that of ordinary kriging, which is blind to the level.
void innovation_weights(const Conditioning& sites, const std::vector<Covariance>& models,
                        const double* sum_to_one, Output weights, Job& job);

// Under each model, the innovations of the columns of `values` that its row of `columns` lists,
// and last those of a column of ones. `errors` has a row for each model and each of those, and
// `deviations` one for each model.
void innovations(const Conditioning& sites, const std::vector<Covariance>& models, Input values,
                 View<const std::int64_t> columns, Output errors, Output deviations, Job& job);

// For each model a square block: the sums of products of the innovations of all columns, and last
// of a column of ones.
void quadratic_forms(const Conditioning& sites, const std::vector<Covariance>& models, Input values,
                     Output forms, Job& job);

// The inverse, for targets 0, 1, 2, ...: turns standard normal columns into fields, in place.
void color_noise(const Conditioning& sites, const Covariance& model, Output values, Job& job);

} // namespace spbss
