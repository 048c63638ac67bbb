// Sweeps a few small symmetric matrices in cache, one Givens rotation at a time.
#pragma once

#include "base/simd.hpp"
#include "diagonalize.hpp"

namespace spbss {

// This holds the largest of the optimal angles in a sweep, and the sum of their squares.
struct AngleStatistics {
    double largest = 0, squares = 0;
    void add(const AngleStatistics& other) {
        largest = std::max(largest, other.largest);
        squares += other.squares;
    }
};

struct Settings {
    double tolerance;
    double noise;      // the rounding error of a matrix entry
    double relaxation; // what each best angle is multiplied by
};

struct Givens {
    double cosine, sine;
};

// Replaces `count` values of a by c a + s b, and those of b by c b - s a.
inline void rotate_vectors(Givens givens, double* a, double* b, Size count) {
    const Vec c = Vec::all(givens.cosine), s = Vec::all(givens.sine),
              minus_s = Vec::all(-givens.sine);
    for (Size l = 0; l < count; l += lanes) {
        const Vec x = Vec::load(a + l), y = Vec::load(b + l);
        mul_add(c, x, s * y).store(a + l);
        mul_add(c, y, minus_s * x).store(b + l);
    }
}

// This stores k symmetric matrices with the k values of an entry side by side, so that a rotation
// is vector arithmetic. Only the upper triangle is kept up to date.
class InterleavedMatrices {
  public:
    InterleavedMatrices(Size capacity, Size k)
        : depth_(padded(k)), pitch_((capacity | 1) * depth_), values_(capacity, pitch_) {}

    // Returns the k values in row i and column j, for i <= j.
    double* entry(Size i, Size j) const { return values_.data + i * pitch_ + j * depth_; }

    // Among the first `size` indices, rotates each pair i < j with i < i_end and j >= j_begin once.
    // It tells each rotation to record(i, j, givens).
    template <class Record>
    AngleStatistics sweep(Size size, Size i_end, Size j_begin, const Settings& settings,
                          const Record& record) {
        SPBSS_ASSERT(size <= values_.rows && size <= direct_limit);
        AngleStatistics angles;
        with_constant<2>(depth_ / lanes, [&](auto vectors) {
            // Pairs with one sum i + j are disjoint, so their angles can be worked out together;
            // the result is that of going row by row.
            for (Size total = 1; total < 2 * size - 2; ++total) {
                const Size first = std::max<Size>(0, total - size + 1);
                const Size end = std::min({i_end, (total + 1) / 2, total - j_begin + 1});
                Givens rotations[direct_limit];
                for (Size i = first; i < end; ++i)
                    rotations[i] = choose_rotation(i, total - i, settings, angles);
                for (Size i = first; i < end; ++i)
                    if (rotations[i].sine != 0) {
                        rotate<constant<decltype(vectors)>>(size, i, total - i, rotations[i]);
                        record(i, total - i, rotations[i]);
                    }
            }
        });
        return angles;
    }

  private:
    // Returns the over-relaxed rotation of a pair, by the formula in diagonalize.hpp, and records
    // its optimal angle. Late sweeps have tiny angles, for which Taylor series replace the library.
    Givens choose_rotation(Size i, Size j, const Settings& settings,
                           AngleStatistics& angles) const {
        Vec difference_squares = Vec::all(0), off_squares = difference_squares,
            cross_products = difference_squares;
        for (Size l = 0; l < depth_; l += lanes) {
            const Vec difference = Vec::load(entry(i, i) + l) - Vec::load(entry(j, j) + l);
            const Vec off = Vec::load(entry(i, j) + l);
            difference_squares = mul_add(difference, difference, difference_squares);
            off_squares = mul_add(off, off, off_squares);
            cross_products = mul_add(difference, off, cross_products);
        }
        const double g = sum(difference_squares), o = 4 * sum(off_squares), x = g - o,
                     y = 4 * sum(cross_products);
        // Where rounding error decides the angle, rotating would never end. A pair at its worst
        // angle has y = 0 too, but x < 0, and atan2 rotates it by 45 degrees.
        const double noise_floor = settings.noise * settings.noise * (g + o);
        if (y * y <= noise_floor && (x >= 0 || x * x <= noise_floor))
            return {1, 0};
        const double best = (std::abs(y) < 1e-3 * x ? small_atan(y / x) : std::atan2(y, x)) / 4;
        angles.add({std::abs(best), best * best});
        if (std::abs(best) <= settings.tolerance / 16)
            return {1, 0};
        const double t = best * settings.relaxation, t2 = t * t;
        if (t2 < 1e-6)
            return {1 - t2 / 2 * (1 - t2 / 12), t * (1 - t2 / 6 * (1 - t2 / 20))};
        return {std::cos(t), std::sin(t)};
    }

    static double small_atan(double x) { return x * (1 - x * x / 3); }

    // Rotates rows and columns i < j of all matrices. An entry has `Vectors` vectors, or any number
    // if that is 0. The upper triangle is walked above i, between i and j, and beyond j; the 2 x 2
    // block of the pair comes last.
    template <int Vectors> void rotate(Size size, Size i, Size j, Givens givens) {
        SPBSS_ASSERT(0 <= i && i < j && j < size);
        const Size depth = Vectors ? Vectors * lanes : depth_, pitch = pitch_;
        double *a = entry(0, i), *b = entry(0, j);
        for (Size m = 0; m < i; ++m, a += pitch, b += pitch)
            rotate_vectors(givens, a, b, depth);
        double *const ii = a, *const ij = b;
        a += depth;
        b += pitch;
        for (Size m = i + 1; m < j; ++m, a += depth, b += pitch)
            rotate_vectors(givens, a, b, depth);
        double* const jj = b;
        rotate_vectors(givens, ij + depth, jj + depth, (size - j - 1) * depth);
        const Vec c = Vec::all(givens.cosine), s = Vec::all(givens.sine);
        for (Size l = 0; l < depth; l += lanes) {
            const Vec x = Vec::load(ii + l), y = Vec::load(jj + l), z = Vec::load(ij + l);
            const Vec shift = s * ((c + c) * z - s * (x - y));
            (x + shift).store(ii + l);
            (y - shift).store(jj + l);
            ((c * c - s * s) * z - c * s * (x - y)).store(ij + l);
        }
    }

    Size depth_, pitch_;
    Matrix values_;
};

} // namespace spbss
