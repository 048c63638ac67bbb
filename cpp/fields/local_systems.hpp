// Solves the small kriging systems of prediction and of Vecchia's approximation.
//
// Let K be the covariance matrix of the neighbours, c their covariances with the target, v the
// target's variance, and 1 a vector of ones. Then
//
//     multiplier = (1 - 1' inv(K) c) / 1' inv(K) 1    in ordinary kriging, and 0 in simple kriging,
//     weights    = inv(K) (c + multiplier 1),
//     variance   = v - c' inv(K) c + multiplier (1 - 1' inv(K) c).
//
// The idiom is batching across vector lanes: four systems are interleaved entry by entry, and
// solved by the scalar algorithm on vectors. A general solver would mostly branch on systems this
// small.
#pragma once

#include "fields/model_set.hpp"

namespace spbss {

// BatchedLdl factorises four matrices K = L D L' a row at a time, and finds the weights from that.
// A row is an array of vectors.
class BatchedLdl {
  public:
    // These are the three forms above. They start from what any earlier neighbours have left.
    struct Forms {
        Vec variance;                  // v - c' inv(K) c
        Vec deficit = Vec::all(1);     // 1 - 1' inv(K) c
        Vec information = Vec::all(0); // 1' inv(K) 1
        Vec multiplier = Vec::all(0);
    };

    explicit BatchedLdl(Size capacity);

    // Takes the entries of row i before the diagonal, and overwrites them. Rows come in order.
    void add_row(Size i, double* row, Vec diagonal);

    // Turns c into the weights of `count` neighbours, and completes the forms. `ones` is
    // overwritten, and is null if no lane has 1 in `sum_to_one`.
    void solve(Size count, double* c, double* ones, Vec sum_to_one, Forms& forms);

  private:
    void forward_substitute(Size count, double* row, Vec* pivot);
    Vec negated_form(Size count, const double* a, const double* b) const;

    Matrix multipliers_; // I - L', as in ldl.hpp
    Matrix scales_;      // -1 / D
};

// LocalSystems holds four targets with `size` neighbours each. Their distances are computed once
// for all models. Each thread needs one of its own.
class LocalSystems {
  public:
    LocalSystems(Size size, Size dimensions);

    // Set every lane, and then compute the distances. `errors` is as in Samples, or always null.
    void set_sites(Size lane, Input points, const Id* neighbors, Size count, const double* target,
                   const Input* errors);
    void compute_distances();

    // For each pair of sites, the target last, this has a vector of the four squared distances.
    Input squared_distances() const { return squared_; }

    // Finds the weights of simple kriging, or of ordinary kriging if they must sum to one (which
    // needs full lists), and returns the variances of the errors.
    Vec solve(const Covariance& model, bool sum_to_one);

    // Does the same for one target, with a bundle's models in the lanes: quicker where there are
    // several. `pieces` and `offsets` point at that target's lane of what ModelSet::locate() made
    // of the squared distances. `sum_to_one` is null, or has 1 or 0 for each lane.
    Vec solve(const Id* pieces, const double* offsets, const ModelSet& models, Size bundle,
              const double* sum_to_one);

    Vec weights(Size neighbor) const { return Vec::load(row(m_) + neighbor * lanes); }
    double weight(Size lane, Size neighbor) const { return row(m_)[neighbor * lanes + lane]; }

  private:
    double* row(Size i) const { return entries_.data + i * (i - 1) / 2 * lanes; }
    Vec solve_weights(Vec sill, Vec nugget, const double* sum_to_one);

    Size m_, d_;
    Matrix sites_, nugget_factors_, squared_;
    Matrix entries_; // the rows of K below its diagonal, then c or the weights, and then the ones
    BatchedLdl factor_;
};

} // namespace spbss
