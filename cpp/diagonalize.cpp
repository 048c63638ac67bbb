#include "diagonalize.hpp"

#include <limits>

#include "base/simd.hpp"

namespace spbss {
namespace {

constexpr Size block_size = 16;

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

// This stores k symmetric matrices with the k values of an entry side by side, so that a rotation
// is vector arithmetic. Only the upper triangle is kept up to date.
class InterleavedMatrices {
  public:
    InterleavedMatrices(Size capacity, Size k)
        : depth_(padded(k)), pitch_((capacity | 1) * depth_), values_(capacity, pitch_),
          rotation_(capacity, capacity) {}

    // Takes the rows and columns `members` of each p x p matrix of the stack.
    void load(Input stack, const std::vector<Size>& members) {
        size_ = static_cast<Size>(members.size());
        SPBSS_ASSERT(size_ <= rotation_.rows && size_ <= direct_limit);
        rotation_.set_zero();
        for (Size i = 0; i < size_; ++i) {
            rotation_.row(i)[i] = 1;
            for (Size l = 0; l * stack.columns < stack.rows; ++l) {
                const double* row = stack.row(l * stack.columns + members[i]);
                for (Size j = i; j < size_; ++j)
                    entry(i, j)[l] = row[members[j]];
            }
        }
    }

    // Returns the product of the rotations since load().
    Input rotation() const { return rotation_.block(0, 0, size_, size_); }

    // Rotates each pair i < j with i < i_end and j >= j_begin once.
    AngleStatistics sweep(Size i_end, Size j_begin, const Settings& settings) {
        AngleStatistics angles;
        with_constant<2>(depth_ / lanes, [&](auto vectors) {
            // Pairs with one sum i + j are disjoint, so their angles can be worked out together;
            // the result is that of going row by row.
            for (Size total = 1; total < 2 * size_ - 2; ++total) {
                const Size first = std::max<Size>(0, total - size_ + 1);
                const Size end = std::min({i_end, (total + 1) / 2, total - j_begin + 1});
                Givens rotations[direct_limit];
                for (Size i = first; i < end; ++i)
                    rotations[i] = choose_rotation(i, total - i, settings, angles);
                for (Size i = first; i < end; ++i)
                    if (rotations[i].sine != 0)
                        rotate<constant<decltype(vectors)>>(i, total - i, rotations[i]);
            }
        });
        return angles;
    }

  private:
    struct Givens {
        double cosine, sine;
    };

    double* entry(Size i, Size j) const { return values_.data + i * pitch_ + j * depth_; }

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
    template <int Vectors> void rotate(Size i, Size j, Givens givens) {
        SPBSS_ASSERT(0 <= i && i < j && j < size_);
        const Size depth = Vectors ? Vectors * lanes : depth_, pitch = pitch_, size = size_;
        const Vec c = Vec::all(givens.cosine), s = Vec::all(givens.sine),
                  minus_s = Vec::all(-givens.sine);
        const auto rotate_vectors = [&](double* a, double* b, Size count) {
            for (Size l = 0; l < count; l += lanes) {
                const Vec x = Vec::load(a + l), y = Vec::load(b + l);
                mul_add(c, x, s * y).store(a + l);
                mul_add(c, y, minus_s * x).store(b + l);
            }
        };
        double *a = entry(0, i), *b = entry(0, j);
        for (Size m = 0; m < i; ++m, a += pitch, b += pitch)
            rotate_vectors(a, b, depth);
        double *const ii = a, *const ij = b;
        a += depth;
        b += pitch;
        for (Size m = i + 1; m < j; ++m, a += depth, b += pitch)
            rotate_vectors(a, b, depth);
        double* const jj = b;
        rotate_vectors(ij + depth, jj + depth, (size - j - 1) * depth);
        for (Size l = 0; l < depth; l += lanes) {
            const Vec x = Vec::load(ii + l), y = Vec::load(jj + l), z = Vec::load(ij + l);
            const Vec shift = s * ((c + c) * z - s * (x - y));
            (x + shift).store(ii + l);
            (y - shift).store(jj + l);
            ((c * c - s * s) * z - c * s * (x - y)).store(ij + l);
        }
        rotate_vectors(rotation_.row(i), rotation_.row(j), padded(size));
    }

    Size depth_, pitch_, size_ = 0;
    Matrix values_, rotation_;
};

// Chooses the over-relaxation factor w from the rate r at which the angles shrink in a sweep. Near
// the optimum the sweeps act as successive over-relaxation of a linear system. Young's theory of
// that method gives the rate mu of the plain Jacobi iteration, and from it the best factor:
//
//     mu^2 = (r + w - 1)^2 / (r w^2),    best w = 2 / (1 + sqrt(1 - mu^2)).
//
// The theory holds only roughly here, so the factor rises by at most 0.1 at a time, up to 1.88.
class Relaxation {
  public:
    double factor() const { return factor_; }

    void update(const AngleStatistics& angles) {
        if (++sweeps_ < window)
            return;
        if (factor_ == 1) {
            factor_ = 1.5; // easy problems have converged by now
        } else if (const double rate = std::pow(angles.squares / previous_squares_, 0.5 / window);
                   rate < 1 && rate > factor_ - 0.95) { // at the best factor, rate = factor - 1
            const double jacobi_rate_squared =
                std::pow(rate + factor_ - 1, 2) / (rate * factor_ * factor_);
            factor_ = std::min({2 / (1 + std::sqrt(1 - jacobi_rate_squared)), factor_ + 0.1, 1.88});
        }
        previous_squares_ = angles.squares;
        sweeps_ = 0;
    }

  private:
    static constexpr int window = 10;
    double factor_ = 1, previous_squares_ = 0;
    int sweeps_ = 0;
};

std::vector<Size> range(Size begin, Size end) {
    std::vector<Size> members;
    for (Size i = begin; i < end; ++i)
        members.push_back(i);
    return members;
}

// Sweeps large matrices. The angles within two blocks of indices depend only on those rows and
// columns, so disjoint pairs of blocks are swept in parallel, each in cache, and their rotations
// then reach the rest of the matrices as matrix products.
class BlockSweeper {
  public:
    BlockSweeper(Input matrices, Job& job)
        : p_(matrices.columns), k_(matrices.rows / p_), n_blocks_(2 * ceil_div(p_, 2 * block_size)),
          stack_(matrices), rotation_(p_, p_), job_(job) {
        for (Size i = 0; i < p_; ++i)
            rotation_.row(i)[i] = 1;
        for (Size pair = 0; pair < n_blocks_ / 2; ++pair)
            parts_.emplace_back(2 * block_size, k_);
        members_.resize(parts_.size());
        for (int thread = 0; thread < job.threads(); ++thread)
            scratch_.emplace_back(4 * block_size + p_, p_);
    }

    Input rotation() const { return rotation_; }

    AngleStatistics sweep(const Settings& settings) {
        AngleStatistics angles;
        std::vector<AngleStatistics> pair_angles(parts_.size());
        for (Size round = 0; round < n_blocks_ - 1; ++round) {
            job_.for_each(n_blocks_ / 2, [&](Size pair, int) {
                // A round-robin tournament; the first round also rotates within the blocks.
                const Size last = n_blocks_ - 1, a = (round + pair) % last;
                const Size b = pair == 0 ? last : (round + last - pair) % last;
                auto& members = members_[pair] = block(std::min(a, b));
                const Size split = static_cast<Size>(members.size());
                for (const Size i : block(std::max(a, b)))
                    members.push_back(i);
                parts_[pair].load(stack_, members);
                pair_angles[pair] = round == 0 ? parts_[pair].sweep(2 * block_size, 0, settings)
                                               : parts_[pair].sweep(split, split, settings);
            });
            for (const AngleStatistics& part : pair_angles)
                angles.add(part);
            job_.for_each(k_ + 1, [&](Size l, int thread) {
                if (l == k_)
                    return rotate_rows(rotation_, scratch_[thread]);
                const Output matrix = stack_.block(l * p_, 0, p_, p_);
                rotate_rows(matrix, scratch_[thread]);
                transpose(matrix);
                rotate_rows(matrix, scratch_[thread]);
            });
        }
        return angles;
    }

  private:
    std::vector<Size> block(Size b) const {
        return range(p_ * b / n_blocks_, p_ * (b + 1) / n_blocks_);
    }

    // Multiplies a matrix from the left by the rotations of this round.
    void rotate_rows(Output matrix, Matrix& scratch) const {
        for (std::size_t pair = 0; pair < parts_.size(); ++pair) {
            const auto& members = members_[pair];
            const Size m = static_cast<Size>(members.size());
            const Output before = scratch.block(0, 0, m, p_), after = scratch.block(m, 0, m, p_);
            for (Size i = 0; i < m; ++i)
                std::copy_n(matrix.row(members[i]), p_, before.row(i));
            set_product(parts_[pair].rotation(), before, after);
            for (Size i = 0; i < m; ++i)
                std::copy_n(after.row(i), p_, matrix.row(members[i]));
        }
    }

    static void transpose(Output matrix) {
        for (Size i = 0; i < matrix.rows; ++i)
            for (Size j = 0; j < i; ++j)
                std::swap(matrix.row(i)[j], matrix.row(j)[i]);
    }

    Size p_, k_, n_blocks_;
    Matrix stack_, rotation_;
    Job& job_;
    std::vector<InterleavedMatrices> parts_;
    std::vector<std::vector<Size>> members_;
    std::vector<Matrix> scratch_;
};

// Repeats `sweep` until it converges. The progress is the fraction of the digits gained so far.
template <class Sweep>
Sweeps iterate(Settings settings, Size max_sweeps, Job& job, const Sweep& sweep) {
    Relaxation relaxation;
    for (Size count = 1; count <= max_sweeps; ++count) {
        job.checkpoint();
        settings.relaxation = relaxation.factor();
        SPBSS_ASSERT(0 < settings.relaxation && settings.relaxation < 2);
        const AngleStatistics angles = sweep(settings);
        if (angles.largest <= settings.tolerance)
            return {count, true};
        relaxation.update(angles);
        job.set_progress(std::log(angles.largest) / std::log(settings.tolerance));
    }
    return {max_sweeps, false};
}

} // namespace

Sweeps joint_diagonalize(Input matrices, double tolerance, Size max_sweeps, Output rotation,
                         Job& job) {
    const Size p = matrices.columns;
    double squares = 0;
    for (Size i = 0; i < matrices.rows; ++i)
        for (Size j = 0; j < p; ++j)
            squares += matrices.row(i)[j] * matrices.row(i)[j];
    const double noise =
        16 * std::numeric_limits<double>::epsilon() * std::sqrt(squares / static_cast<double>(p));
    const Settings settings{tolerance, noise, 1};

    if (p <= direct_limit) {
        InterleavedMatrices all(p, matrices.rows / p);
        all.load(matrices, range(0, p));
        const Sweeps sweeps = iterate(settings, max_sweeps, job,
                                      [&](const Settings& now) { return all.sweep(p, 0, now); });
        add_up(all.rotation(), rotation);
        return sweeps;
    }
    BlockSweeper blocks(matrices, job);
    const Sweeps sweeps =
        iterate(settings, max_sweeps, job, [&](const Settings& now) { return blocks.sweep(now); });
    add_up(blocks.rotation(), rotation);
    return sweeps;
}

} // namespace spbss
