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

struct GappedSystem {
    struct Gap {
        Size site, variable; // the site is a position in `sites`
    };
    struct Source {
        Dense points;    // stretched, a column for each site
        Factor factor;   // of the covariance K
        Dense precision; // inv(K), made blind to the level if that is unknown
        Vector ones;     // inv(K) times ones
        Dense values;    // a column for each set, with the gaps at their conditional means
    };

    // With `ordinary`, each variable has an unknown level, and must be measured at some site.
    GappedSystem(const Samples& samples, const Mixture& mixture, const Id* begin, const Id* end,
                 bool ordinary, Job& job);

    Size size() const { return static_cast<Size>(sites.size()); }
    Size n_gaps() const { return static_cast<Size>(gaps.size()); }

    // The covariances of the sites under any model, in the lower triangle.
    Dense covariance(const Stretched& source) const;

    // The covariances of source s between the sites and a target, without the nugget.
    Vector covariance_with(Size s, const double* target) const;

    const Samples& data;
    const Mixture& model;
    bool unknown_levels;
    std::vector<Id> sites;
    std::vector<Gap> gaps;
    std::vector<Source> sources;
    Factor gap_factor; // of the precision of the gaps
    Dense fills;       // their conditional means, a column for each set

  private:
    Vector stretched(const Stretched& source, const double* point) const;
    Dense stretched(const Stretched& source) const;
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
    out.head(padded(count)).setZero();
    for (Size i = 0; i < count; ++i)
        for (Size a = 0; a < d; ++a)
            out[i] += (points(a, first + i) - target[a]) * (points(a, first + i) - target[a]);
    model.evaluate(out.data(), padded(count), out.data());
}

Dense inverse_of(const Factor& factor) {
    Dense root = Dense::Identity(factor.rows(), factor.rows());
    factor.matrixL().solveInPlace(root);
    return root.transpose() * root;
}

GappedSystem::GappedSystem(const Samples& samples, const Mixture& mixture, const Id* begin,
                           const Id* end, bool ordinary, Job& job)
    : data(samples), model(mixture), unknown_levels(ordinary), sites(begin, end),
      sources(samples.width) {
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
        source.ones = source.factor.solve(Vector::Ones(size()));
        if (ordinary)
            source.precision -= source.ones * (source.ones / source.ones.sum()).transpose();
        source.values.setZero(size(), data.n_sets());
        for (Size i = 0; i < size(); ++i)
            for (Size j = 0; j < data.width; ++j)
                if (const double* cell = data.sets(sites[i], j); !std::isnan(*cell))
                    for (Size set = 0; set < data.n_sets(); ++set)
                        source.values(i, set) += model.unmixing.row(s)[j] * cell[set];
    }
    fill_gaps();
}

void GappedSystem::fill_gaps() {
    Dense precision = Dense::Zero(n_gaps(), n_gaps());
    fills.setZero(n_gaps(), data.n_sets());
    for (Size s = 0; s < data.width; ++s) {
        const double* const w = model.unmixing.row(s);
        const Dense& P = sources[s].precision;
        const Dense pulls = P * sources[s].values;
        for (Size b = 0; b < n_gaps(); ++b) {
            const double weight = w[gaps[b].variable];
            fills.row(b) -= weight * pulls.row(gaps[b].site);
            for (Size a = b; a < n_gaps(); ++a)
                precision(a, b) += weight * w[gaps[a].variable] * P(gaps[a].site, gaps[b].site);
        }
    }
    factorize(precision, gap_factor);
    gap_factor.solveInPlace(fills);
    for (Size s = 0; s < data.width; ++s)
        for (Size a = 0; a < n_gaps(); ++a)
            sources[s].values.row(gaps[a].site) +=
                model.unmixing.row(s)[gaps[a].variable] * fills.row(a);
}

// Coordinates count from the first site, so that large ones lose no digits.
Vector GappedSystem::stretched(const Stretched& source, const double* point) const {
    const Size d = data.points.columns;
    const double* const origin = data.points.row(sites[0]);
    Vector moved = Vector::Zero(d);
    for (Size a = 0; a < d; ++a)
        for (Size b = 0; b < d; ++b)
            moved[a] += source.stretch.row(a)[b] * (point[b] - origin[b]);
    return moved;
}

Dense GappedSystem::stretched(const Stretched& source) const {
    Dense points(data.points.columns, size());
    for (Size i = 0; i < size(); ++i)
        points.col(i) = stretched(source, data.points.row(sites[i]));
    return points;
}

Dense GappedSystem::covariance(const Stretched& source) const {
    const Covariance& own = source.model;
    const Dense points = stretched(source);
    Dense matrix = Dense::Zero(size(), size());
    Vector column(padded(size()));
    for (Size j = 0; j < size(); ++j) {
        covariances(own, points, j, &points(0, j), column);
        matrix.col(j).tail(size() - j) = column.head(size() - j);
        const double* const error = data.errors.row(sites[j]);
        matrix(j, j) = own.partial_sill * (1 + jitter) +
                       std::max(own.nugget * error[0], own.twin_nugget * error[1]);
    }
    return matrix;
}

Vector GappedSystem::covariance_with(Size s, const double* target) const {
    const Stretched& source = model.sources[s];
    Vector found(padded(size()));
    covariances(source.model, sources[s].points, 0, stretched(source, target).data(), found);
    return found.head(size());
}

// Each source is kriged as if there were no gaps, and their uncertainty then adds to the error.
void predict(const GappedSystem& system, const double* target, std::int64_t hit, Output means,
             Output covariance) {
    const Size p = means.rows;
    const Size own =
        std::find(system.sites.begin(), system.sites.end(), hit) - system.sites.begin();
    Dense leverage(system.n_gaps(), p);
    Vector variances = Vector::Zero(p);
    for (Size s = 0; s < p; ++s) {
        const GappedSystem::Source& source = system.sources[s];
        Vector weights = Vector::Zero(system.size());
        if (own < system.size()) {
            weights[own] = 1;
        } else {
            const Covariance& model = system.model.sources[s].model;
            const Vector c = system.covariance_with(s, target);
            weights = source.factor.solve(c);
            const double shortfall = system.unknown_levels ? 1 - weights.sum() : 0;
            const double multiplier = shortfall / source.ones.sum();
            const double whole = model.partial_sill * (1 + jitter) + model.nugget;
            variances[s] = std::max(0.0, whole - weights.dot(c) + shortfall * multiplier);
            weights += multiplier * source.ones;
        }
        for (Size set = 0; set < means.columns; ++set)
            means.row(s)[set] = weights.dot(source.values.col(set));
        for (Size a = 0; a < system.n_gaps(); ++a)
            leverage(a, s) = weights[system.gaps[a].site] *
                             system.model.unmixing.row(s)[system.gaps[a].variable];
    }
    system.gap_factor.matrixL().solveInPlace(leverage);
    const Dense added = leverage.transpose() * leverage;
    for (Size s = 0; s < p; ++s)
        for (Size t = 0; t < p; ++t)
            covariance.row(s)[t] = added(s, t) + (s == t ? variances[s] : 0);
}

double half_log_determinant(const Factor& factor) {
    return factor.matrixLLT().diagonal().array().log().sum();
}

// The cells, a row for each site, with the gaps at their conditional means.
Dense filled_cells(const GappedSystem& system) {
    Dense cells(system.size(), system.data.width);
    for (Size i = 0; i < cells.rows(); ++i)
        for (Size j = 0; j < cells.cols(); ++j)
            cells(i, j) = *system.data.sets(system.sites[i], j);
    for (Size a = 0; a < system.n_gaps(); ++a)
        cells(system.gaps[a].site, system.gaps[a].variable) = system.fills(a, 0);
    return cells;
}

// By Fisher's identity, a slope is the mean of that for complete data, over the law of the gaps.
void add_block(const GappedSystem& system, const Trials& trials, Size block, const Slopes& out) {
    const Size p = system.data.width, m = system.size();
    const Dense cells = filled_cells(system), doubt = inverse_of(system.gap_factor);
    out.costs[block] = half_log_determinant(system.gap_factor);
    for (Size s = 0; s < p; ++s) {
        const GappedSystem::Source& source = system.sources[s];
        const Dense& P = source.precision;
        const Vector pull = source.factor.solve(source.values.col(0));
        out.costs[block] +=
            half_log_determinant(source.factor) + pull.dot(source.values.col(0)) / 2;
        out.by_level.row(block)[s] = -pull.sum();

        const double* const w = system.model.unmixing.row(s);
        Eigen::Map<Vector> slopes(out.by_unmixing.row(block * p + s), p);
        slopes = cells.transpose() * pull;
        Dense spread = Dense::Zero(m, m); // the conditional covariance of the source
        for (Size b = 0; b < system.n_gaps(); ++b) {
            const auto [site, variable] = system.gaps[b];
            for (Size a = 0; a < system.n_gaps(); ++a) {
                const double shared = w[system.gaps[a].variable] * doubt(a, b);
                slopes[variable] += shared * P(system.gaps[a].site, site);
                spread(system.gaps[a].site, site) += shared * w[variable];
            }
        }

        // The slope in the lower triangle of K, where an entry off the diagonal counts twice.
        Dense by_entry = P - pull * pull.transpose() - P * spread * P;
        by_entry.diagonal() /= 2;
        const Dense K = system.covariance(system.model.sources[s]);
        for (Size t = 0; t < out.by_trial.columns; ++t)
            if (trials.owners[t] == s)
                out.by_trial.row(block)[t] =
                    by_entry.cwiseProduct(system.covariance(trials.models[t]) - K).sum();
    }
}

} // namespace

void cokrige(const Samples& samples, const Mixture& mixture, Input at, const Lists& neighbors,
             const std::int64_t* hits, bool ordinary, Output means, Output covariances, Job& job) {
    const Size p = samples.width;
    std::optional<GappedSystem> shared;
    if (neighbors.count == 1)
        shared.emplace(samples, mixture, neighbors.begin(0), neighbors.end(0), ordinary, job);
    job.for_ranges(at.rows, 64, [&](Size begin, Size end, int) {
        std::optional<GappedSystem> own; // nodes of a fine grid often have the same neighbours
        for (Size i = begin; i < end; ++i) {
            job.checkpoint();
            if (!shared && !(own && std::equal(neighbors.begin(i), neighbors.end(i),
                                               own->sites.begin(), own->sites.end())))
                own.emplace(samples, mixture, neighbors.begin(i), neighbors.end(i), ordinary, job);
            predict(shared ? *shared : *own, at.row(i), hits[i],
                    means.block(i * p, 0, p, means.columns), covariances.block(i * p, 0, p, p));
        }
    });
}

void gapped_likelihood(const Samples& samples, const Mixture& mixture, const Trials& trials,
                       const Lists& blocks, const Slopes& out, Job& job) {
    job.for_each(blocks.count, [&](Size b, int) {
        const GappedSystem system(samples, mixture, blocks.begin(b), blocks.end(b), false, job);
        add_block(system, trials, b, out);
    });
}

} // namespace spbss
