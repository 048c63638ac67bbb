// Many covariance models, tabulated so that one look-up serves four of them.
#pragma once

#include "base/simd.hpp"
#include "fields/covariance.hpp"

namespace spbss {

// A bundle has one model in each vector lane. Its table is laid out as a Covariance's, but over
// the squared distance itself, so that all models share the piece and the place within it.
class ModelSet {
  public:
    ModelSet(const std::vector<Covariance>& models, Job& job);

    Size size() const { return size_; }
    Size n_bundles() const { return ceil_div(size_, lanes); }
    Vec partial_sills(Size bundle) const { return Vec::load(scales_.row(0) + bundle * lanes); }
    Vec nuggets(Size bundle) const { return Vec::load(scales_.row(1) + bundle * lanes); }

    // Finds the pieces and places of whole vectors of squared distances.
    void locate(const double* squared, Size count, Id* pieces, double* places) const;

    struct Bundle {
        const double* table;

        Vec evaluate(Id piece, double place) const {
            const double* const c = table + piece * piece_size;
            const auto term = [c](int k) { return Vec::load(c + k * lanes); };
            const Vec t = Vec::all(place), s = t * t;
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
