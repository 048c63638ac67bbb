// Variables that are an invertible mixture of independent sources, and may have gaps.
#pragma once

#include "fields/covariance.hpp"

namespace spbss {

// A model that is isotropic in the coordinates `stretch` x.
struct Stretched {
    Covariance model;
    Input stretch;
};

// The sources are `unmixing` times the variables. A gap is a NaN in the first set of values.
struct Mixture {
    Input unmixing;
    std::vector<Stretched> sources;
};

// Lists of sites, end to end.
struct Lists {
    const Id* sites;
    const std::int64_t* starts;
    Size count;
    const Id* begin(Size i) const { return sites + starts[i]; }
    const Id* end(Size i) const { return sites + starts[i + 1]; }
};

// Predicts the sources from every measured cell at a list of sites for each target, or at one
// list for all. A target is the sample at site hits[i], unless that is -1. For each target,
// `means` has a row for each source, and `covariances` the square matrix of their errors.
// The variables have unknown levels if `ordinary`, and else the level 0.
void cokrige(const Samples& samples, const Mixture& mixture, Input at, const Lists& neighbors,
             const std::int64_t* hits, bool ordinary, Output means, Output covariances, Job& job);

// Models that differ slightly from that of source owners[i].
struct Trials {
    std::vector<Stretched> models;
    const std::int64_t* owners;
};

// For each block: minus the log-likelihood, without the terms in det(unmixing) and pi; its slopes
// in the unmixing and in the level of each source; and its first-order change under each trial.
struct Slopes {
    double* costs;
    Output by_unmixing, by_level, by_trial;
};

void gapped_likelihood(const Samples& samples, const Mixture& mixture, const Trials& trials,
                       const Lists& blocks, const Slopes& out, Job& job);

} // namespace spbss
