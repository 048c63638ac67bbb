// Evaluates and simulates Gaussian fields under Vecchia's approximation (Vecchia, 1988).
//
// The joint density of ordered sites is the product of the density of each given all earlier ones.
// The approximation conditions site k only on a set N(k) of a few nearest earlier sites:
//
//     p(z) ~ product over k of p(z[k] | z[N(k)]).
//
// Each factor is normal, with the mean w'z[N(k)] and the variance s^2 of simple kriging. So the
// innovations
//
//     e[k] = (z[k] - w'z[N(k)]) / s
//
// are independent and standard normal, and minus the log-likelihood is the sum of log(s) + e[k]^2 /
// 2, up to a constant. The coefficients (-w, 1) / s are a row of a sparse inverse Cholesky factor.
// With m neighbours, n sites cost n m^3 instead of n^3. search/nearest.hpp finds the sets.
#pragma once

#include "fields/covariance.hpp"

namespace spbss {

// A row of `neighbors` is N(k). A short one is padded with the number of its target.
struct ConditioningSets {
    Input points;
    const Id* targets;
    View<const Id> neighbors; // a row for each target
};

// Computes the factors that turn a field into innovations: the errors of predicting each target
// from its neighbours, divided by their standard deviations. Row (model, target) holds the factors
// of the neighbours, 0 beyond the end of a short list, and last that of the target itself. Where
// `sum_to_one` is 1 the prediction is that of ordinary kriging, which does not depend on the mean.
void innovation_weights(const ConditioningSets& sites, const std::vector<Covariance>& models,
                        const double* sum_to_one, Output weights, Job& job);

// Computes, under each model, the innovations of the columns of `values` that its row of `columns`
// lists, and last those of a column of ones. `errors` has a row for each model and each of those,
// and `deviations` one for each model.
void innovations(const ConditioningSets& sites, const std::vector<Covariance>& models, Input values,
                 View<const std::int64_t> columns, Output errors, Output deviations, Job& job);

// Computes a square block for each model: the sums of products of the innovations of all columns,
// and last of a column of ones.
void quadratic_forms(const ConditioningSets& sites, const std::vector<Covariance>& models,
                     Input values, Output forms, Job& job);

// Turns each row of standard normal numbers into a field, by z[k] = w'z[N(k)] + s e[k]. The targets
// must be 0, 1, 2, and so on.
void color_noise(const ConditioningSets& sites, const Covariance& model, Input noise, Output fields,
                 Job& job);

} // namespace spbss
