// Does cokriging, and evaluates the Gaussian likelihood, for variables with gaps (missing values).
//
// Let X hold p variables at m sites, and let w_s be row s of the unmixing matrix. The sources
// z_s = X w_s are independent fields with covariance matrices K_s. A gap in one variable hides
// every source at its site, so they can no longer be kriged one by one.
//
// The idiom is to condition in the precision form. With P_s = inv(K_s), the precision between the
// cells (site i, variable a) and (site j, variable b) of X is
//
//     Q[(i, a), (j, b)] = sum over s of w_s[a] w_s[b] P_s[i, j].
//
// Given the observed cells o, the g gaps are normal with
//
//     covariance inv(Q_gg)    and    mean -inv(Q_gg) Q_go x_o.
//
// That costs p m^3 + g^3, where the usual cokriging matrix of the observed cells costs (p m - g)^3.
// If the means are unknown, as in ordinary kriging, a flat prior on them replaces each P by
// P - P 1 1' P / (1' P 1). Below, Z_s is source s with the gaps at their conditional means.
#pragma once

#include "fields/covariance.hpp"

namespace spbss {

// This is a model that is isotropic in the coordinates `stretch` x.
struct AnisotropicModel {
    Covariance model;
    Input stretch;
};

// The sources are `unmixing` times the variables. A gap is a NaN in the first set of values.
struct MixingModel {
    Input unmixing;
    std::vector<AnisotropicModel> sources;
};

// This refers to `count` lists of sites, which are stored end to end.
struct SiteLists {
    const Id* sites;
    const std::int64_t* starts;
    Size count;
    const Id* begin(Size i) const { return sites + starts[i]; }
    const Id* end(Size i) const { return sites + starts[i + 1]; }
};

// What cokriging assumes of the variables' means.
enum class Means {
    zero,    // simple cokriging
    local,   // the gaps are filled about the mean 0, and the sources then get ordinary kriging
    unknown, // ordinary cokriging
};

// Predicts the sources from every observed cell at a list of sites for each target, or at one list
// for all. With the weights l_s and the variance v_s of kriging source s without gaps,
//
//     prediction of source s = l_s' Z_s,
//     error covariance       = diag(v) + B' inv(Q_gg) B,    B[(i, a), s] = l_s[i] w_s[a].
//
// Under local means the weights are those of simple kriging plus mu_s P_s 1, for the Lagrange
// multiplier mu_s. B then takes the first part. The second acts on filled values, which vary less
// than measured ones, so the same form with that part is subtracted.
//
// A target is the sample at site hits[i], unless that is -1. For each target, `means` has a row for
// each source, and `covariances` a square matrix.
void cokrige(const Samples& samples, const MixingModel& mixing_model, Input at,
             const SiteLists& neighbors, const std::int64_t* hits, Means assumed, Output means,
             Output covariances, Job& job);

// Trial i differs slightly from the model of source owners[i]. Python gets the gradient in the
// parameters of the models from such finite differences.
struct Trials {
    std::vector<AnisotropicModel> models;
    const std::int64_t* owners;
};

// These are the results of gapped_likelihood() for each block.
struct LikelihoodTerms {
    double* costs;            // minus the log-likelihood
    Output unmixing_gradient; // p rows for each block
    Output mean_gradient;     // in the mean of each source
    Output trial_changes;     // the first-order change of the cost under each trial
};

// Evaluates the likelihood of centred variables in each block of sites on its own. The density of
// the observed cells is that of the filled ones over that of the gaps given the rest. Without the
// terms in det(unmixing) and pi, that gives
//
//     cost = (log det Q_gg + sum over s of (log det K_s + Z_s' P_s Z_s)) / 2.
//
// By Fisher's identity, its gradient is the conditional expectation of that for complete data. With
// u = P_s Z_s, and V for the conditional covariance of z_s, the gradient is
//
//     E[X' P_s X] w_s in w_s,    -1'u in the mean,    (P_s - u u' - P_s V P_s) / 2 in K_s.
void gapped_likelihood(const Samples& samples, const MixingModel& mixing_model,
                       const Trials& trials, const SiteLists& blocks, const LikelihoodTerms& out,
                       Job& job);

} // namespace spbss
