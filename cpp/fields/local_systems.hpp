// Solves the small kriging systems of prediction and of Vecchia's approximation.
//
// Let K be the covariance matrix of the neighbours, c their covariances with the target, v the
// target's variance, and 1 a vector of ones. With the Cholesky factor K = L L', a = inv(L) c and
// b = inv(L) 1,
//
//     multiplier = (1 - b'a) / b'b        in ordinary kriging, and 0 in simple kriging,
//     weights    = inv(L') (a + multiplier b),
//     variance   = v - a'a + multiplier (1 - b'a).
//
// The idiom is batching across vector lanes: four systems are interleaved entry by entry, and
// solved by the scalar algorithm on vectors. A general solver would mostly branch on systems this
// small. It is implemented in kriging.cpp.
#pragma once

#include "fields/model_set.hpp"

namespace spbss {

// LocalSystems holds four targets with `size` neighbours each. Their distances are computed once
// for all models. Each thread needs one of its own.
class LocalSystems {
  public:
    LocalSystems(Size size, Size dimensions);

    // Set every lane, and then compute the distances. `errors` is as in Samples, and may be null.
    void set_sites(Size lane, Input points, const Id* neighbors, Size count, const double* target,
                   const Input* errors);
    void compute_distances();

    // Finds the weights of simple kriging, or of ordinary kriging if they must sum to one (which
    // needs full lists), and returns the variances of the errors.
    std::array<double, lanes> solve(const Covariance& model, bool sum_to_one);

    // Does the same for one target, with a bundle's models in the lanes: quicker where there are
    // several. Call locate() after compute_distances(). `sum_to_one` is 1 or 0 in each lane.
    void locate(const ModelSet& models);
    std::array<double, lanes> solve(Size target, const ModelSet& models, Size bundle,
                                    Vec sum_to_one);

    Vec weights(Size neighbor) const { return Vec::load(weights_.data + neighbor * lanes); }
    double weight(Size lane, Size neighbor) const { return weights_.data[neighbor * lanes + lane]; }

  private:
    static constexpr Size block = 6; // rows that share the loads of a column's dot products

    void factorize();
    std::array<double, lanes> solve_weights(Vec sill, Vec nugget, Vec sum_to_one);

    Size m_, d_;
    Matrix sites_, nugget_factors_, squared_, factor_, weights_;
    std::vector<Id> pieces_;
    std::vector<double> offsets_;
};

} // namespace spbss
