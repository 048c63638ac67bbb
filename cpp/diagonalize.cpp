#include "diagonalize.hpp"

#include <limits>

#include "givens/blocks.hpp"

namespace spbss {
namespace {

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

// Sweeps small matrices as a whole, on one thread.
class DirectSweeper {
  public:
    explicit DirectSweeper(Input matrices)
        : p_(matrices.columns), matrices_(p_, matrices.rows / p_), basis_(p_, p_) {
        for (Size i = 0; i < p_; ++i) {
            basis_.row(i)[i] = 1;
            for (Size l = 0; l * p_ < matrices.rows; ++l)
                for (Size j = i; j < p_; ++j)
                    matrices_.entry(i, j)[l] = matrices.row(l * p_ + i)[j];
        }
    }

    void write_rotation(Output rotation) const { add_up(basis_, rotation); }

    AngleStatistics sweep(const Settings& settings) {
        return matrices_.sweep(p_, p_, 0, settings, [&](Size i, Size j, Givens givens) {
            rotate_vectors(givens, basis_.row(i), basis_.row(j), basis_.stride);
        });
    }

  private:
    Size p_;
    InterleavedMatrices matrices_;
    Matrix basis_;
};

// Sweeps until the angles vanish. The progress is the fraction of the digits gained so far.
template <class Sweeper>
Sweeps iterate(Sweeper sweeper, Settings settings, Size max_sweeps, Output rotation, Job& job) {
    Relaxation relaxation;
    Sweeps sweeps{0, false};
    while (sweeps.count < max_sweeps) {
        job.checkpoint();
        settings.relaxation = relaxation.factor();
        SPBSS_ASSERT(0 < settings.relaxation && settings.relaxation < 2);
        const AngleStatistics angles = sweeper.sweep(settings);
        sweeps = {sweeps.count + 1, angles.largest <= settings.tolerance};
        if (sweeps.converged)
            break;
        relaxation.update(angles);
        job.set_progress(std::log(angles.largest) / std::log(settings.tolerance));
    }
    sweeper.write_rotation(rotation);
    return sweeps;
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

    if (p <= direct_limit)
        return iterate(DirectSweeper(matrices), settings, max_sweeps, rotation, job);
    return iterate(BlockSweeper(matrices, job), settings, max_sweeps, rotation, job);
}

} // namespace spbss
