// Applies the rotations among two blocks of indices to the rows of a matrix.
//
// They are kept as fast Givens rotations (Gentleman, 1973). The cosine is factored out of each and
// gathered in a scale for its rows, which leaves two multiply-adds for a pair of entries. That is
// half the work of a plain rotation, or of a product with the matrix of all of them. An angle is
// at most 45 degrees times a factor below 2, so no cosine is 0.
#pragma once

#include "givens/interleaved.hpp"

namespace spbss {

constexpr Size block_size = 16;

// The indices of the first block have slots from 0 on, and those of the second from block_size on.
class RotationSequence {
  public:
    static constexpr Size panel = 2 * lanes; // the columns that are rotated together

    // Starts anew, for pairs of slots i < j with i < i_end and j_begin <= j < j_end.
    void reset(Size i_end, Size j_begin, Size j_end) {
        i_end_ = i_end, j_begin_ = j_begin, j_end_ = j_end;
        std::fill_n(scales_, slots, 1.0);
        for (Size j = j_begin; j < slots; ++j)
            std::fill_n(shears_[j], slots, Shears{0, 0});
    }

    // Each slot's rotations must come in the order of its partners.
    void append(Size i, Size j, Givens givens) {
        const double tangent = givens.sine / givens.cosine, ratio = scales_[j] / scales_[i];
        shears_[j][i] = {tangent * ratio, -tangent / ratio};
        scales_[i] *= givens.cosine;
        scales_[j] *= givens.cosine;
    }

    // Rotates the rows of the two blocks, which have block_size rows of whole panels each.
    void apply(Output first, Output second) const {
        SPBSS_ASSERT(first.columns % panel == 0 && first.columns == second.columns);
        double* rows[slots];
        for (Size i = 0; i < block_size; ++i)
            rows[i] = first.row(i), rows[block_size + i] = second.row(i);
        for (Size column = 0; column < first.columns; column += panel) {
            for (Size i = 0; i < i_end_; i += held)
                finish_rows(rows, i, column);
            for (Size j = std::max(round_up(i_end_, held), j_begin_); j < j_end_; ++j)
                Row::load(rows[j] + column).scaled(scales_[j]).store(rows[j] + column);
        }
    }

  private:
    static constexpr Size slots = 2 * block_size;
    static constexpr int held = registers >= 16 ? 4 : 2; // the rows that stay in registers

    // Row i gains `forward` times row j, and row j gains `backward` times row i.
    struct Shears {
        double forward, backward;
    };

    // The part of a row that lies in one panel.
    struct Row {
        Vec left, right;
        static Row load(const double* from) { return {Vec::load(from), Vec::load(from + lanes)}; }
        void store(double* to) const { left.store(to), right.store(to + lanes); }
        Row scaled(double x) const { return {Vec::all(x) * left, Vec::all(x) * right}; }
        Row plus(double x, Row other) const {
            return {mul_add(Vec::all(x), other.left, left),
                    mul_add(Vec::all(x), other.right, right)};
        }
    };

    static void shear(Shears shears, Row& a, Row& b) {
        const Row before = a;
        a = a.plus(shears.forward, b);
        b = b.plus(shears.backward, before);
    }

    // Rotates `held` rows from i on with each other and with all later rows, and scales them.
    void finish_rows(double* const* rows, Size i, Size column) const {
        Row own[held];
        for (int a = 0; a < held; ++a)
            own[a] = Row::load(rows[i + a] + column);
        if (i >= j_begin_)
            for (int a = 0; a < held; ++a)
                for (int b = a + 1; b < held; ++b)
                    shear(shears_[i + b][i + a], own[a], own[b]);
        for (Size j = std::max(i + held, j_begin_), end = j_end_; j < end; ++j) {
            Row other = Row::load(rows[j] + column);
            for (int a = 0; a < held; ++a)
                shear(shears_[j][i + a], own[a], other);
            other.store(rows[j] + column);
        }
        for (int a = 0; a < held; ++a)
            own[a].scaled(scales_[i + a]).store(rows[i + a] + column);
    }

    Size i_end_ = 0, j_begin_ = 0, j_end_ = 0;
    Shears shears_[slots][slots] = {}; // of the pair i < j at [j][i]
    double scales_[slots] = {};
};

} // namespace spbss
