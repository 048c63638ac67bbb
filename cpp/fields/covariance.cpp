#include "fields/covariance.hpp"

#include <Eigen/Core>

#include "fields/model_set.hpp"

namespace spbss {
namespace {

constexpr int terms = Covariance::terms, pieces = 1 << Covariance::octave_bits;

// Inverts a small, regular, column-major matrix, and overwrites it with its LU factors. The
// Gaussian elimination with partial pivoting is written out, because Eigen's own instantiates a
// blocked algorithm for large matrices, which is slow to compile.
void invert(double* matrix, Size size, double* inverse) {
    Eigen::Map<Eigen::MatrixXd> lu(matrix, size, size), result(inverse, size, size);
    for (Size j = 0; j < size; ++j)
        for (Size i = 0; i < size; ++i)
            result(i, j) = i == j;
    for (Size k = 0; k < size; ++k) {
        Size pivot = k;
        for (Size i = k + 1; i < size; ++i)
            if (std::abs(lu(i, k)) > std::abs(lu(pivot, k)))
                pivot = i;
        for (Size j = 0; j < size; ++j) {
            std::swap(lu(k, j), lu(pivot, j));
            std::swap(result(k, j), result(pivot, j));
        }
        for (Size i = k + 1; i < size; ++i) {
            lu(i, k) /= lu(k, k);
            for (Size j = k + 1; j < size; ++j)
                lu(i, j) -= lu(i, k) * lu(k, j);
        }
    }
    lu.triangularView<Eigen::UnitLower>().solveInPlace(result);
    lu.triangularView<Eigen::Upper>().solveInPlace(result);
}

// The inverse of the Vandermonde matrix turns values at the nodes into polynomial coefficients.
struct Interpolation {
    Eigen::Matrix<double, terms, 1> nodes; // Chebyshev's, in (-1, 1)
    Eigen::Matrix<double, terms, terms> to_coefficients;

    Interpolation() {
        Eigen::Matrix<double, terms, terms> powers;
        for (int i = 0; i < terms; ++i) {
            nodes[i] = std::cos(std::acos(-1.0) * (i + 0.5) / terms);
            for (int k = 0; k < terms; ++k)
                powers(i, k) = std::pow(nodes[i], k);
        }
        invert(powers.data(), terms, to_coefficients.data());
    }
};
const Interpolation interpolation;

// Returns the number of a positive value's piece, counted from that of 0.
inline std::uint64_t piece_of(double x) { return bits_of(x) >> (52 - Covariance::octave_bits); }

inline double start_of(std::uint64_t piece) {
    const std::uint64_t bits = piece << (52 - Covariance::octave_bits);
    double x;
    std::memcpy(&x, &bits, sizeof x);
    return x;
}

// Returns the offset of a positive value within its piece, in [-1, 1).
inline Vec offset_in_piece(Vec x) {
    const Vec start = keep_bits(x, ~std::uint64_t{0} << (52 - Covariance::octave_bits));
    const Vec octave = keep_bits(x, std::uint64_t{0x7ff} << 52);
    return (x - start) * Vec::all(2 * pieces) / octave - Vec::all(1);
}

// Does ModelSet::evaluate() for the distances begin..end. Horner's scheme takes the fewest
// instructions, and `Width` of them run side by side, so that no step waits.
template <int Width>
void evaluate_pieces(const double* table, const Id* piece_numbers, const double* offsets,
                     Size begin, Size end, double* out) {
    for (Size i = begin; i < end; i += Width) {
        const double* c[Width];
        Vec t[Width], total[Width];
        for (int j = 0; j < Width; ++j) {
            c[j] = table + piece_numbers[(i + j) * lanes] * Size{terms} * lanes;
            t[j] = Vec::all(offsets[(i + j) * lanes]);
            total[j] = Vec::load(c[j] + (terms - 1) * lanes);
        }
        for (int k = terms - 2; k >= 0; --k)
            for (int j = 0; j < Width; ++j)
                total[j] = mul_add(total[j], t[j], Vec::load(c[j] + k * lanes));
        for (int j = 0; j < Width; ++j)
            total[j].store(out + (i + j) * lanes);
    }
}

} // namespace

// Each polynomial is first folded to four terms, c[k] + t^4 c[k + 4], while its coefficients still
// lie in one vector. That leaves half as much to transpose.
void Covariance::evaluate(const double* squared, Size count, double* out) const {
    SPBSS_ASSERT(count % lanes == 0);
    const Vec scale = Vec::all(1 / range), one = Vec::all(1), sill = Vec::all(partial_sill);
    const std::uint64_t first_piece = piece_of(first);
    const Vec lower = Vec::all(first),
              upper = Vec::all(start_of(first_piece + table.rows) * (1 - 1e-15));
    const double* const coefficients = table.data;
    constexpr Size chunk = 16 * lanes;
    double scaled[chunk], offsets[chunk], fourth_powers[chunk];
    std::uint64_t starts[chunk];
    for (Size begin = 0; begin < count; begin += chunk, squared += chunk, out += chunk) {
        const Size size = std::min(chunk, count - begin) / lanes * lanes;
        for (Size i = 0; i < size; i += lanes) {
            const Vec x = min(max(Vec::load(squared + i) * scale * scale, lower), upper);
            const Vec t = offset_in_piece(x), s = t * t;
            x.store(scaled + i);
            t.store(offsets + i);
            (s * s).store(fourth_powers + i);
        }
        for (Size i = 0; i < size; ++i)
            starts[i] = (piece_of(scaled[i]) - first_piece) * terms;
        for (Size i = 0; i < size; i += lanes) {
            Vec c[lanes];
            for (int lane = 0; lane < lanes; ++lane) {
                SPBSS_ASSERT(starts[i + lane] < static_cast<std::uint64_t>(table.rows * terms));
                const double* const row = coefficients + starts[i + lane];
                c[lane] = mul_add(Vec::load(row + lanes), Vec::all(fourth_powers[i + lane]),
                                  Vec::load(row));
            }
            transpose(c);
            const Vec t = Vec::load(offsets + i);
            const Vec value = mul_add(mul_add(c[3], t, c[2]), t * t, mul_add(c[1], t, c[0]));
            const Vec at_zero = where_at_most(Vec::load(squared + i), Vec::all(0), one - value);
            (sill * (value + at_zero)).store(out + i);
        }
    }
}

void squared_distances(Input axes, Size from, const double* point, Size step, double* out) {
    with_constant<3>(axes.rows, [=](auto dim) {
        const Size d = constant<decltype(dim)> ? constant<decltype(dim)> : axes.rows;
        for (Size j = from; j < axes.columns; j += lanes) {
            Vec total = Vec::all(0);
            for (Size a = 0; a < d; ++a) {
                const Vec lag = Vec::load(axes.row(a) + j) - Vec::all(point[a * step]);
                total = mul_add(lag, lag, total);
            }
            total.store(out + j);
        }
    });
}

void covariance_matrix(Input a, Input b, const Covariance& model, Output out, Job& job) {
    Matrix axes(b.columns, b.rows);
    for (Size j = 0; j < b.rows; ++j)
        for (Size k = 0; k < b.columns; ++k)
            axes.row(k)[j] = b.row(j)[k];
    job.for_ranges(a.rows, 32, [&](Size begin, Size end, int) {
        Matrix values(1, b.rows);
        for (Size i = begin; i < end; ++i) {
            squared_distances(axes, 0, a.row(i), 1, values.data);
            model.evaluate(values.data, padded(b.rows), values.data);
            std::copy_n(values.data, b.rows, out.row(i));
        }
    });
}

ModelSet::ModelSet(const std::vector<Covariance>& models, std::array<double, 2> needed, Job& job)
    : size_(static_cast<Size>(models.size())), scales_(2, size_) {
    int first = 1000, end = -1000; // octaves
    for (const Covariance& model : models) {
        const int model_first = std::ilogb(model.first) + 2 * std::ilogb(model.range);
        first = std::min(first, std::max(model_first, -1000));
        end = std::max(
            end, std::min(model_first + static_cast<int>(model.table.rows / pieces) + 2, 1000));
    }
    first = std::max(first, std::ilogb(needed[0]));
    end = std::max(std::min(end, std::ilogb(needed[1]) + 1), first);
    low_ = std::ldexp(1.0, first);
    high_ = std::ldexp(1.0, end);
    n_pieces_ = (end - first) * pieces;
    tables_ = Buffer<double>(n_bundles() * (n_pieces_ + 2) * piece_size);
    job.for_each(n_bundles(), [&](Size bundle, int) {
        for (Size number = bundle * lanes; number < (bundle + 1) * lanes; ++number)
            tabulate(models[std::min(number, size_ - 1)], number);
    });
}

// Fills one lane of a bundle's table by interpolating the model on each piece. The first value is
// subtracted beforehand, so that rounding error is relative to the variation within the piece.
void ModelSet::tabulate(const Covariance& model, Size number) {
    scales_.row(0)[number] = model.partial_sill;
    scales_.row(1)[number] = model.nugget;
    double* to = table(number / lanes) + number % lanes;
    const auto append = [&](const Eigen::Matrix<double, terms, 1>& coefficients) {
        for (int k = 0; k < terms; ++k, to += lanes)
            *to = coefficients[k];
    };
    const auto unit = Eigen::Matrix<double, terms, 1>::Unit(0);
    for (double octave = low_; octave < high_; octave *= 2) {
        Eigen::Matrix<double, terms, pieces> values;
        for (int piece = 0; piece < pieces; ++piece)
            values.col(piece) =
                octave + octave / pieces * (piece + 0.5 + interpolation.nodes.array() / 2);
        model.evaluate(values.data(), values.size(), values.data());
        for (int piece = 0; piece < pieces; ++piece) {
            const double baseline = values(0, piece);
            append(baseline * unit + interpolation.to_coefficients.lazyProduct(
                                         (values.col(piece).array() - baseline).matrix()));
        }
    }
    append(0 * unit);
    append(model.partial_sill * unit);
}

void ModelSet::evaluate(Size bundle, const Id* piece_numbers, const double* offsets, Size count,
                        double* out) const {
    constexpr int most = registers * 3 / 8;
    const Size whole = count / most * most;
    evaluate_pieces<most>(table(bundle), piece_numbers, offsets, 0, whole, out);
    evaluate_pieces<1>(table(bundle), piece_numbers, offsets, whole, count, out);
}

void ModelSet::locate(const double* squared, Size count, Id* piece_numbers, double* offsets) const {
    const Vec low = Vec::all(low_), high = Vec::all(high_);
    for (Size i = 0; i < count; i += lanes)
        offset_in_piece(min(max(Vec::load(squared + i), low), high)).store(offsets + i);
    const auto first = static_cast<std::int32_t>(piece_of(low_));
    const auto last = static_cast<std::int32_t>(n_pieces_);
    for (Size i = 0; i < count; ++i) {
        const auto piece = static_cast<std::int32_t>(piece_of(squared[i]));
        piece_numbers[i] =
            static_cast<Id>(piece == 0 ? last + 1 : std::min(std::max(piece - first, 0), last));
    }
}

} // namespace spbss
