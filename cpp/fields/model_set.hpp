// Tabulates many covariance models so that one look-up serves four of them.
//
// Fitting evaluates many trial models at the same distances. So the vector lanes run over models
// here, and a "bundle" is four models. Its table is laid out as a Covariance's, but over the
// squared distance itself, without the range. All models then share the piece and the offset within
// it, which are computed once, and their coefficients are contiguous. It is implemented in
// covariance.cpp.
#pragma once

#include "base/simd.hpp"
#include "fields/covariance.hpp"

namespace spbss {

class ModelSet {
  public:
    // The tables cover only the `needed` range of squared distances, whose ends are positive.
    ModelSet(const std::vector<Covariance>& models, std::array<double, 2> needed, Job& job);

    Size size() const { return size_; }
    Size n_bundles() const { return ceil_div(size_, lanes); }
    Vec partial_sills(Size bundle) const { return Vec::load(scales_.row(0) + bundle * lanes); }
    Vec nuggets(Size bundle) const { return Vec::load(scales_.row(1) + bundle * lanes); }

    // Finds the pieces and offsets of whole vectors of squared distances.
    void locate(const double* squared, Size count, Id* pieces, double* offsets) const;

    // Evaluates a bundle at `count` located distances, which lie a vector apart, as do the results.
    void evaluate(Size bundle, const Id* pieces, const double* offsets, Size count,
                  double* out) const;

  private:
    static constexpr Size piece_size = Covariance::terms * lanes;

    // Two more pieces follow the others: for all beyond `high_`, and for the distance 0.
    double* table(Size bundle) const { return &tables_[bundle * (n_pieces_ + 2) * piece_size]; }
    void tabulate(const Covariance& model, Size number);

    Size size_, n_pieces_;
    double low_, high_;
    Matrix scales_;
    Buffer<double> tables_;
};

} // namespace spbss
