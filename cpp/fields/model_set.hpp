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
    ModelSet(const std::vector<Covariance>& models, Job& job);

    Size size() const { return size_; }
    Size n_bundles() const { return ceil_div(size_, lanes); }
    Vec partial_sills(Size bundle) const { return Vec::load(scales_.row(0) + bundle * lanes); }
    Vec nuggets(Size bundle) const { return Vec::load(scales_.row(1) + bundle * lanes); }

    // Finds the pieces and offsets of whole vectors of squared distances.
    void locate(const double* squared, Size count, Id* pieces, double* offsets) const;

    struct Bundle {
        const double* table;

        // Evaluates the four polynomials by Estrin's scheme, whose steps overlap better than
        // Horner's.
        Vec evaluate(Id piece, double offset) const {
            const double* const c = table + piece * piece_size;
            const auto term = [c](int k) { return Vec::load(c + k * lanes); };
            const Vec t = Vec::all(offset), s = t * t;
            const Vec low = mul_add(mul_add(term(3), t, term(2)), s, mul_add(term(1), t, term(0)));
            const Vec high = mul_add(mul_add(term(7), t, term(6)), s, mul_add(term(5), t, term(4)));
            return mul_add(high, s * s, low);
        }
    };
    Bundle bundle(Size number) const { return {table(number)}; }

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
