// Predicts independent fields by kriging in moving neighbourhoods.
//
// Each target has a small system of its own, which local_systems.hpp states and tiles.hpp solves.
// Fields share the distances, and sets of values share the weights, so simulating many realisations
// adds little.
#pragma once

#include "fields/covariance.hpp"

namespace spbss {

// Predicts field j with models[j], from a row of `neighbors` for each target. All sets of values
// share the weights. `means` is laid out as the values are, and `variances` has a column for each
// field. A target has a nugget of its own, even at a sampled site. The fields have unknown
// means if `ordinary`, and otherwise the mean 0.
void krige(const Samples& samples, const std::vector<Covariance>& models, Input at,
           View<const Id> neighbors, bool ordinary, Output means, Output variances, Job& job);

} // namespace spbss
