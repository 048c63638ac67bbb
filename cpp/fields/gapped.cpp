#include "fields/gapped.hpp"

#include <Eigen/Cholesky>
#include <Eigen/Core>
#include <optional>
#include <stdexcept>

#include "base/simd.hpp"

namespace spbss {
namespace {

using Dense = Eigen::MatrixXd;
using Vector = Eigen::VectorXd;
using Factor = Eigen::LLT<Dense>;

// A GappedSystem is the conditional distribution of the gaps at some sites, given the cells that
// were observed there. The symbols are those of gapped.hpp.
struct GappedSystem {
    struct Gap {
        Size site, variable; // the site is a position in `sites`
    };
    struct Source {
        Dense points;              // stretched, a column for each site
        Factor factor;             // of the covariance K
        Dense precision;           // P, adjusted for an unknown mean if there is one
        Vector inverse_times_ones; // inv(K) times ones
        Dense values;              // Z, with a column for each set of values
    };

    // With `ordinary`, each variable has an unknown mean, and must be observed at some site.
    GappedSystem(const Samples& samples, const MixingModel& mixing_model, const Id* begin,
                 const Id* end, bool ordinary, Job& job);

    Size size() const { return static_cast<Size>(sites.size()); }
    Size n_gaps() const { return static_cast<Size>(gaps.size()); }

    // Returns the covariances of the sites under any model, in the lower triangle.
    Dense covariance(const AnisotropicModel& source) const;

    // Returns the covariances of source s between the sites and a target, without the nugget.
    Vector covariance_with(Size s, const double* target) const;

    const Samples& data;
    const MixingModel& model;
    bool unknown_means;
    std::vector<Id> sites;
    std::vector<Gap> gaps;
    std::vector<Source> sources;
    Factor gap_factor; // of Q_gg
    Dense gap_means;   // conditional on the rest, with a column for each set

  private:
    Vector stretched(const AnisotropicModel& source, const double* point) const;
    Dense stretched(const AnisotropicModel& source) const;
    void fill_gaps();
};

void factorize(const Dense& matrix, Factor& factor) {
    if (factor.compute(matrix).info() != Eigen::Success)
        throw std::domain_error(singular_model);
}

// Sets out[i] to the covariance with column first + i of `points`. `out` has room for padding.
void covariances(const Covariance& model, const Dense& points, Size first, const double* target,
                 Vector& out) {
    const Size count = points.cols() - first, d = points.rows();
    SPBSS_ASSERT(padded(count) <= out.size());
    out.head(padded(count)).setZero();
    for (Size i = 0; i < count; ++i)
        for (Size a = 0; a < d; ++a)
            out[i] += (points(a, first + i) - target[a]) * (points(a, first + i) - target[a]);
    model.evaluate(out.data(), padded(count), out.data());
}

// Returns the inverse of the matrix that was factorised.
Dense inverse_of(const Factor& factor) {
    Dense inverse_factor = Dense::Identity(factor.rows(), factor.rows());
    factor.matrixL().solveInPlace(inverse_factor);
    return inverse_factor.transpose() * inverse_factor;
}

GappedSystem::GappedSystem(const Samples& samples, const MixingModel& mixing_model, const Id* begin,
                           const Id* end, bool ordinary, Job& job)
    : data(samples), model(mixing_model), unknown_means(ordinary), sites(begin, end),
      sources(samples.width) {
    SPBSS_ASSERT(size() > 0 && static_cast<Size>(model.sources.size()) == data.width);
    for (Size i = 0; i < size(); ++i)
        for (Size j = 0; j < data.width; ++j)
            if (std::isnan(*data.sets(sites[i], j)))
                gaps.push_back({i, j});
    for (Size s = 0; s < data.width; ++s) {
        job.checkpoint();
        Source& source = sources[s];
        source.points = stretched(model.sources[s]);
        factorize(covariance(model.sources[s]), source.factor);
        source.precision = inverse_of(source.factor);
        source.inverse_times_ones = source.factor.solve(Vector::Ones(size()));
        if (ordinary)
            source.precision -=
                source.inverse_times_ones *
                (source.inverse_times_ones / source.inverse_times_ones.sum()).transpose();
        source.values.setZero(size(), data.n_sets());
        for (Size i = 0; i < size(); ++i)
            for (Size j = 0; j < data.width; ++j)
                if (const double* cell = data.sets(sites[i], j); !std::isnan(*cell))
                    for (Size set = 0; set < data.n_sets(); ++set)
                        source.values(i, set) += model.unmixing.row(s)[j] * cell[set];
    }
    fill_gaps();
}

// Forms Q_gg, solves for the conditional means, and adds them to the sources. On entry the sources
// count each gap as 0, so that P_s times their values gives Q_go x_o.
void GappedSystem::fill_gaps() {
    Dense precision = Dense::Zero(n_gaps(), n_gaps());
    gap_means.setZero(n_gaps(), data.n_sets());
    for (Size s = 0; s < data.width; ++s) {
        const double* const w = model.unmixing.row(s);
        const Dense& P = sources[s].precision;
        const Dense weighted_values = P * sources[s].values;
        for (Size b = 0; b < n_gaps(); ++b) {
            const double weight = w[gaps[b].variable];
            gap_means.row(b) -= weight * weighted_values.row(gaps[b].site);
            for (Size a = b; a < n_gaps(); ++a)
                precision(a, b) += weight * w[gaps[a].variable] * P(gaps[a].site, gaps[b].site);
        }
    }
    factorize(precision, gap_factor);
    gap_factor.solveInPlace(gap_means);
    for (Size s = 0; s < data.width; ++s)
        for (Size a = 0; a < n_gaps(); ++a)
            sources[s].values.row(gaps[a].site) +=
                model.unmixing.row(s)[gaps[a].variable] * gap_means.row(a);
}

// Coordinates count from the first site, so that large ones lose no digits.
Vector GappedSystem::stretched(const AnisotropicModel& source, const double* point) const {
    const Size d = data.points.columns;
    const double* const origin = data.points.row(sites[0]);
    Vector result = Vector::Zero(d);
    for (Size a = 0; a < d; ++a)
        for (Size b = 0; b < d; ++b)
            result[a] += source.stretch.row(a)[b] * (point[b] - origin[b]);
    return result;
}

Dense GappedSystem::stretched(const AnisotropicModel& source) const {
    Dense points(data.points.columns, size());
    for (Size i = 0; i < size(); ++i)
        points.col(i) = stretched(source, data.points.row(sites[i]));
    return points;
}

Dense GappedSystem::covariance(const AnisotropicModel& source) const {
    const Covariance& isotropic = source.model;
    const Dense points = stretched(source);
    Dense matrix = Dense::Zero(size(), size());
    Vector column(padded(size()));
    for (Size j = 0; j < size(); ++j) {
        covariances(isotropic, points, j, &points(0, j), column);
        matrix.col(j).tail(size() - j) = column.head(size() - j);
        const double* const error = data.errors.row(sites[j]);
        matrix(j, j) = isotropic.partial_sill * (1 + jitter) +
                       std::max(isotropic.nugget * error[0], isotropic.twin_nugget * error[1]);
    }
    return matrix;
}

Vector GappedSystem::covariance_with(Size s, const double* target) const {
    const AnisotropicModel& source = model.sources[s];
    Vector result(padded(size()));
    covariances(source.model, sources[s].points, 0, stretched(source, target).data(), result);
    return result.head(size());
}

// Each source is kriged as if there were no gaps, and their uncertainty then adds to the error.
void predict(const GappedSystem& system, const double* target, std::int64_t hit, Output means,
             Output covariance) {
    const Size p = means.rows;
    const Size own_site =
        std::find(system.sites.begin(), system.sites.end(), hit) - system.sites.begin();
    Dense B(system.n_gaps(), p);
    Vector variances = Vector::Zero(p);
    for (Size s = 0; s < p; ++s) {
        const GappedSystem::Source& source = system.sources[s];
        Vector weights = Vector::Zero(system.size());
        if (own_site < system.size()) {
            weights[own_site] = 1;
        } else {
            const Covariance& model = system.model.sources[s].model;
            const Vector c = system.covariance_with(s, target);
            weights = source.factor.solve(c);
            const double weight_deficit = system.unknown_means ? 1 - weights.sum() : 0;
            const double multiplier = weight_deficit / source.inverse_times_ones.sum();
            const double total_variance = model.partial_sill * (1 + jitter) + model.nugget;
            variances[s] =
                std::max(0.0, total_variance - weights.dot(c) + weight_deficit * multiplier);
            weights += multiplier * source.inverse_times_ones;
        }
        for (Size set = 0; set < means.columns; ++set)
            means.row(s)[set] = weights.dot(source.values.col(set));
        for (Size a = 0; a < system.n_gaps(); ++a)
            B(a, s) = weights[system.gaps[a].site] *
                      system.model.unmixing.row(s)[system.gaps[a].variable];
    }
    system.gap_factor.matrixL().solveInPlace(B);
    const Dense from_gaps = B.transpose() * B;
    for (Size s = 0; s < p; ++s)
        for (Size t = 0; t < p; ++t)
            covariance.row(s)[t] = from_gaps(s, t) + (s == t ? variances[s] : 0);
}

double half_log_determinant(const Factor& factor) {
    return factor.matrixLLT().diagonal().array().log().sum();
}

// Returns X, with a row for each site, and with the gaps at their conditional means.
Dense filled_cells(const GappedSystem& system) {
    Dense cells(system.size(), system.data.width);
    for (Size i = 0; i < cells.rows(); ++i)
        for (Size j = 0; j < cells.cols(); ++j)
            cells(i, j) = *system.data.sets(system.sites[i], j);
    for (Size a = 0; a < system.n_gaps(); ++a)
        cells(system.gaps[a].site, system.gaps[a].variable) = system.gap_means(a, 0);
    return cells;
}

// Writes the cost and the gradients of one block, by the formulas at gapped_likelihood().
void add_block(const GappedSystem& system, const Trials& trials, Size block,
               const LikelihoodTerms& out) {
    const Size p = system.data.width, m = system.size();
    const Dense cells = filled_cells(system), gap_covariance = inverse_of(system.gap_factor);
    out.costs[block] = half_log_determinant(system.gap_factor);
    for (Size s = 0; s < p; ++s) {
        const GappedSystem::Source& source = system.sources[s];
        const Dense& P = source.precision;
        const Vector u = source.factor.solve(source.values.col(0));
        out.costs[block] += half_log_determinant(source.factor) + u.dot(source.values.col(0)) / 2;
        out.mean_gradient.row(block)[s] = -u.sum();

        const double* const w = system.model.unmixing.row(s);
        Eigen::Map<Vector> gradient(out.unmixing_gradient.row(block * p + s), p);
        gradient = cells.transpose() * u;
        Dense V = Dense::Zero(m, m); // the conditional covariance of the source
        for (Size b = 0; b < system.n_gaps(); ++b) {
            const auto [site, variable] = system.gaps[b];
            for (Size a = 0; a < system.n_gaps(); ++a) {
                const double shared = w[system.gaps[a].variable] * gap_covariance(a, b);
                gradient[variable] += shared * P(system.gaps[a].site, site);
                V(system.gaps[a].site, site) += shared * w[variable];
            }
        }

        // This is the gradient in the lower triangle of K, where an entry off the diagonal counts
        // twice.
        Dense covariance_gradient = P - u * u.transpose() - P * V * P;
        covariance_gradient.diagonal() /= 2;
        const Dense K = system.covariance(system.model.sources[s]);
        for (Size t = 0; t < out.trial_changes.columns; ++t)
            if (trials.owners[t] == s)
                out.trial_changes.row(block)[t] =
                    covariance_gradient.cwiseProduct(system.covariance(trials.models[t]) - K).sum();
    }
}

} // namespace

void cokrige(const Samples& samples, const MixingModel& mixing_model, Input at,
             const SiteLists& neighbors, const std::int64_t* hits, bool ordinary, Output means,
             Output covariances, Job& job) {
    const Size p = samples.width;
    std::optional<GappedSystem> shared;
    if (neighbors.count == 1)
        shared.emplace(samples, mixing_model, neighbors.begin(0), neighbors.end(0), ordinary, job);
    job.for_ranges(at.rows, 64, [&](Size begin, Size end, int) {
        std::optional<GappedSystem> local; // nodes of a fine grid often have the same neighbours
        for (Size i = begin; i < end; ++i) {
            job.checkpoint();
            if (!shared && !(local && std::equal(neighbors.begin(i), neighbors.end(i),
                                                 local->sites.begin(), local->sites.end())))
                local.emplace(samples, mixing_model, neighbors.begin(i), neighbors.end(i), ordinary,
                              job);
            predict(shared ? *shared : *local, at.row(i), hits[i],
                    means.block(i * p, 0, p, means.columns), covariances.block(i * p, 0, p, p));
        }
    });
}

void gapped_likelihood(const Samples& samples, const MixingModel& mixing_model,
                       const Trials& trials, const SiteLists& blocks, const LikelihoodTerms& out,
                       Job& job) {
    job.for_each(blocks.count, [&](Size b, int) {
        const GappedSystem system(samples, mixing_model, blocks.begin(b), blocks.end(b), false,
                                  job);
        add_block(system, trials, b, out);
    });
}

} // namespace spbss
