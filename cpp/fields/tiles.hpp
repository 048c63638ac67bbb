// Finds the kriging weights of many targets, and shares the work among those that lie together.
//
// The idiom is block elimination. The targets of a tile have mostly the same neighbours. So the
// covariances among all of those are evaluated once, and the neighbours that every target has are
// eliminated once. What is left for a target is a small system of its other neighbours, cut from
// the Schur complement. The weights are those of its own list, as if it had been solved alone.
#pragma once

#include <functional>

#include "fields/covariance.hpp"

namespace spbss {

// Each row of `at` has a row of distinct `neighbors`. `errors` is as in Samples.
struct Neighborhoods {
    Input points, errors, at;
    View<const Id> neighbors;
};

// These are the weights of one target under one model. `sites` is its list, in any order.
struct KrigingWeights {
    Size target, model;
    const Id* sites;
    const double* weights;
    double variance;
};

// Calls `use` for each target and model, in any order and from any thread. The weights are those of
// ordinary kriging if they must sum to one, and else of simple kriging.
void for_kriging_weights(const Neighborhoods& near, const std::vector<Covariance>& models,
                         bool sum_to_one, Job& job,
                         const std::function<void(const KrigingWeights&)>& use);

} // namespace spbss
