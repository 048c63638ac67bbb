#include "fields/gapped.hpp"

#include <numeric>
#include <optional>

#include "base/simd.hpp"
#include "fields/ldl.hpp"

namespace spbss {
namespace {

constexpr Size most_targets = 16; // that are predicted together from one system

// A GappedSystem is the conditional distribution of the gaps at some sites, given the cells that
// were observed there. The symbols are those of gapped.hpp. The sites with gaps come last, since
// only their part of each P enters Q_gg, and the last part of an inverse costs little.
struct GappedSystem {
    enum class Purpose { simple_kriging, ordinary_kriging, likelihood };
    struct Source {
        Matrix axes;        // the stretched coordinates, a row for each axis
        Ldl factor;         // of the covariance K
        Matrix precision;   // the last part of P, adjusted for an unknown mean if there is one
        Matrix solved;      // P times each set of values with the gaps at 0, and then inv(K) 1
        double information; // 1' inv(K) 1
    };

    // In ordinary kriging each variable has an unknown mean, and must be observed at some site.
    GappedSystem(const Samples& samples, const MixingModel& mixing_model, const Id* begin,
                 const Id* end, Purpose purpose, Job& job);

    Size size() const { return static_cast<Size>(sites.size()); }
    Size n_gaps() const { return static_cast<Size>(gap_sites.size()); }

    // Returns the row of a source's P for a site with gaps, to be indexed by such sites.
    const double* precisions(Size s, Size site) const {
        const Matrix& P = sources[s].precision;
        return P.row(site - (size() - P.rows)) + (n_complete - (size() - P.rows));
    }

    // Calls use(site, first gap, end gap) for each site that has any.
    template <class Use> void for_gapped_sites(Use use) const {
        for (Size first = 0, end = 0; first < n_gaps(); first = end) {
            while (end < n_gaps() && gap_sites[end] == gap_sites[first])
                ++end;
            use(n_complete + gap_sites[first], first, end);
        }
    }

    Matrix stretched(const AnisotropicModel& source) const;

    // Writes the covariances of the sites to the upper triangle, in whole vectors.
    void covariance(const Covariance& model, const Matrix& axes, Output matrix) const;

    // Writes the covariances of source s between the sites and a target, without the nugget.
    void covariance_with(Size s, const double* target, double* out) const;

    const Samples& data;
    const MixingModel& model;
    const bool unknown_means;
    std::vector<Id> sites;
    Size n_complete;
    std::vector<Size> gap_sites, gap_variables; // the sites count from the first with a gap
    std::vector<Source> sources;
    Matrix cells;  // X', with the gaps at their conditional means, and the sets side by side
    Matrix values; // Z', likewise
    Matrix gap_weights{0, 0};      // w_s[a] for each source and gap
    std::optional<Ldl> gap_factor; // of Q_gg

  private:
    double stretched(const AnisotropicModel& source, const double* point, Size axis) const;
    void unmix();
    void add_source(Size first_inverted, Output workspace, Job& job);
    void fill_gaps(Job& job);
};

GappedSystem::GappedSystem(const Samples& samples, const MixingModel& mixing_model, const Id* begin,
                           const Id* end, Purpose purpose, Job& job)
    : data(samples), model(mixing_model), unknown_means(purpose == Purpose::ordinary_kriging),
      sites(begin, end), cells(data.width, size() * data.n_sets()),
      values(data.width, cells.columns) {
    SPBSS_ASSERT(size() > 0 && static_cast<Size>(model.sources.size()) == data.width);
    const auto is_complete = [&](Id site) {
        for (Size j = 0; j < data.width; ++j)
            if (std::isnan(*data.sets(site, j)))
                return false;
        return true;
    };
    n_complete = std::stable_partition(sites.begin(), sites.end(), is_complete) - sites.begin();
    for (Size i = 0; i < size(); ++i)
        for (Size j = 0; j < data.width; ++j) {
            const double* const cell = data.sets(sites[i], j);
            if (std::isnan(*cell)) {
                gap_sites.push_back(i - n_complete);
                gap_variables.push_back(j);
            } else {
                for (Size set = 0; set < data.n_sets(); ++set)
                    cells.row(j)[i * data.n_sets() + set] = cell[set];
            }
        }
    unmix();
    sources.reserve(data.width);
    Matrix workspace = Ldl::workspace(size());
    for (Size s = 0; s < data.width; ++s) {
        job.checkpoint();
        add_source(purpose == Purpose::likelihood ? 0 : n_complete, workspace, job);
    }
    fill_gaps(job);
}

void GappedSystem::unmix() {
    values.set_zero();
    add_thin_product(model.unmixing, cells, values);
}

// Factorises the next source's K, and inverts it from the site `first_inverted` on.
void GappedSystem::add_source(Size first_inverted, Output workspace, Job& job) {
    const Size s = static_cast<Size>(sources.size()), n_sets = data.n_sets();
    Matrix axes = stretched(model.sources[s]), solved(size(), n_sets + 1);
    covariance(model.sources[s].model, axes, workspace);
    Ldl factor(workspace, job);
    Matrix P = factor.inverse(first_inverted);
    for (Size i = 0; i < size(); ++i) {
        for (Size set = 0; set < n_sets; ++set)
            solved.row(i)[set] = values.row(s)[i * n_sets + set];
        solved.row(i)[n_sets] = 1;
    }
    factor.solve(solved);
    std::vector<double> sums(n_sets + 1);
    for (Size i = 0; i < size(); ++i)
        for (Size set = 0; set <= n_sets; ++set)
            sums[set] += solved.row(i)[set];
    for (Size i = 0; unknown_means && i < P.rows; ++i) {
        double* const row = solved.row(first_inverted + i);
        const double share = row[n_sets] / sums[n_sets];
        for (Size set = 0; set < n_sets; ++set)
            row[set] -= share * sums[set];
        for (Size j = 0; j < P.rows; ++j)
            P.row(i)[j] -= share * solved.row(first_inverted + j)[n_sets];
    }
    sources.push_back(
        {std::move(axes), std::move(factor), std::move(P), std::move(solved), sums[n_sets]});
}

// Forms Q_gg, and solves for the conditional means. The sources so far count each gap as 0, so that
// P_s times their values gives Q_go x_o. The rows of Q_gg for one site are one product.
void GappedSystem::fill_gaps(Job& job) {
    const Size p = data.width, g = n_gaps(), n_sets = data.n_sets();
    gap_weights = Matrix(p, g);
    Matrix precision = Ldl::workspace(g), means(g, n_sets), weighted(p, g);
    for (Size s = 0; s < p; ++s)
        for (Size a = 0; a < g; ++a) {
            const double weight = gap_weights.row(s)[a] = model.unmixing.row(s)[gap_variables[a]];
            for (Size set = 0; set < n_sets; ++set)
                means.row(a)[set] -= weight * sources[s].solved.row(n_complete + gap_sites[a])[set];
        }
    for_gapped_sites([&](Size site, Size first, Size end) {
        const Size from = first / lanes * lanes;
        for (Size s = 0; s < p; ++s) {
            const double *const P = precisions(s, site), *const w = gap_weights.row(s);
            double* const row = weighted.row(s);
            for (Size b = from; b < g; ++b)
                row[b] = w[b] * P[gap_sites[b]];
        }
        set_transposed_product(gap_weights.block(0, first, p, end - first),
                               weighted.block(0, from, p, g - from),
                               precision.block(first, from, end - first, g - from));
    });
    gap_factor.emplace(precision, job).solve(means);
    for (Size a = 0; a < g; ++a)
        std::copy_n(means.row(a), n_sets,
                    cells.row(gap_variables[a]) + (n_complete + gap_sites[a]) * n_sets);
    unmix();
}

// Coordinates count from the first site, so that large ones lose no digits.
double GappedSystem::stretched(const AnisotropicModel& source, const double* point,
                               Size axis) const {
    const double* const origin = data.points.row(sites[0]);
    double total = 0;
    for (Size b = 0; b < data.points.columns; ++b)
        total += source.stretch.row(axis)[b] * (point[b] - origin[b]);
    return total;
}

Matrix GappedSystem::stretched(const AnisotropicModel& source) const {
    Matrix axes(data.points.columns, size());
    for (Size a = 0; a < axes.rows; ++a)
        for (Size i = 0; i < size(); ++i)
            axes.row(a)[i] = stretched(source, data.points.row(sites[i]), a);
    return axes;
}

void GappedSystem::covariance(const Covariance& isotropic, const Matrix& axes,
                              Output matrix) const {
    for (Size i = 0; i < size(); ++i) {
        const Size from = i / lanes * lanes;
        double* const row = matrix.row(i);
        squared_distances(axes, from, axes.data + i, axes.stride, row);
        isotropic.evaluate(row + from, axes.stride - from, row + from);
        row[i] = isotropic.sample_variance(data.errors.row(sites[i]));
    }
}

void GappedSystem::covariance_with(Size s, const double* target, double* out) const {
    const Matrix& axes = sources[s].axes;
    std::vector<double> point(axes.rows);
    for (Size a = 0; a < axes.rows; ++a)
        point[a] = stretched(model.sources[s], target, a);
    squared_distances(axes, 0, point.data(), 1, out);
    model.sources[s].model.evaluate(out, axes.stride, out);
}

// Each source is kriged as if there were no gaps, and their uncertainty then adds to the error.
void predict(const GappedSystem& system, Input at, const std::int64_t* hits, Means assumed,
             Output means, Output covariances) {
    const Size p = system.data.width, m = system.size(), n_sets = system.data.n_sets();
    // B has a block for each target, and last one for the weights P 1.
    Matrix B(system.n_gaps(), (at.rows + 1) * padded(p));
    Matrix variances(at.rows, p), local_multipliers(at.rows, p);
    Matrix c(at.rows, m), solved(m, at.rows);
    std::vector<double> weights(m);
    std::vector<Size> own_sites(at.rows);
    for (Size t = 0; t < at.rows; ++t)
        own_sites[t] =
            std::find(system.sites.begin(), system.sites.end(), hits[t]) - system.sites.begin();
    for (Size s = 0; s < p; ++s) {
        const GappedSystem::Source& source = system.sources[s];
        const Covariance& model = system.model.sources[s].model;
        for (Size t = 0; t < at.rows; ++t) {
            system.covariance_with(s, at.row(t), c.row(t));
            for (Size i = 0; i < m; ++i)
                solved.row(i)[t] = c.row(t)[i];
        }
        source.factor.solve(solved);
        for (Size t = 0; t < at.rows; ++t) {
            double deficit = 1, variance = model.partial_sill * (1 + jitter) + model.nugget;
            for (Size i = 0; i < m; ++i) {
                deficit -= solved.row(i)[t];
                variance -= solved.row(i)[t] * c.row(t)[i];
            }
            const double multiplier = assumed == Means::zero ? 0 : deficit / source.information;
            for (Size i = 0; i < m; ++i)
                weights[i] = own_sites[t] < m
                                 ? i == own_sites[t]
                                 : solved.row(i)[t] + multiplier * source.solved.row(i)[n_sets];
            if (own_sites[t] == m)
                variances.row(t)[s] = std::max(0.0, variance + deficit * multiplier);
            for (Size set = 0; set < n_sets; ++set) {
                double mean = 0;
                for (Size i = 0; i < m; ++i)
                    mean += weights[i] * system.values.row(s)[i * n_sets + set];
                means.row(t * p + s)[set] = mean;
            }
            const double local = assumed == Means::local && own_sites[t] == m ? multiplier : 0;
            local_multipliers.row(t)[s] = local;
            for (Size a = 0; a < system.n_gaps(); ++a) {
                const Size i = system.n_complete + system.gap_sites[a];
                const double w = system.gap_weights.row(s)[a], one = source.solved.row(i)[n_sets];
                B.row(a)[t * padded(p) + s] = (weights[i] - local * one) * w;
                B.row(a)[at.rows * padded(p) + s] = one * w;
            }
        }
    }
    system.gap_factor->whiten(B);
    Matrix covariance(p, p), unseen(p, p);
    const Input ones = B.block(0, at.rows * padded(p), B.rows, p);
    set_transposed_product(ones, ones, unseen);
    for (Size t = 0; t < at.rows; ++t) {
        const Input own = B.block(0, t * padded(p), B.rows, p);
        set_transposed_product(own, own, covariance);
        const double* const mu = local_multipliers.row(t);
        for (Size s = 0; s < p; ++s) {
            for (Size u = 0; u < p; ++u)
                covariance.row(s)[u] -= mu[s] * mu[u] * unseen.row(s)[u];
            covariance.row(s)[s] += variances.row(t)[s];
            std::copy_n(covariance.row(s), p, covariances.row(t * p + s));
        }
    }
}

// Returns each source's conditional covariance V among the sites with gaps, one below the other,
// and adds what that contributes to the gradient in the unmixing matrix.
Matrix conditional_covariances(const GappedSystem& system, Output gradient) {
    const Size p = system.data.width, g = system.n_gaps(),
               count = system.size() - system.n_complete;
    const Matrix gap_covariance = system.gap_factor->inverse(0);
    Matrix V(p * count, count), shared(p, g), by_gap(p, g);
    system.for_gapped_sites([&](Size site, Size first, Size end) {
        // This is the covariance of each source at this site with each gap.
        shared.set_zero();
        add_thin_product(system.gap_weights.block(0, first, p, end - first),
                         gap_covariance.block(first, 0, end - first, g), shared);
        const Size* const sites = system.gap_sites.data();
        for (Size s = 0; s < p; ++s) {
            const double *const P = system.precisions(s, site), *const own = shared.row(s),
                                *const w = system.gap_weights.row(s);
            double *const row = V.row(s * count + site - system.n_complete), *const sums =
                                                                                 by_gap.row(s);
            for (Size b = 0; b < g; ++b)
                sums[b] += own[b] * P[sites[b]];
            for (Size b = first; b < g; ++b)
                row[sites[b]] += own[b] * w[b];
        }
    });
    for (Size s = 0; s < p; ++s) {
        mirror_upper(V.block(s * count, 0, count, count));
        for (Size b = 0; b < g; ++b)
            gradient.row(s)[system.gap_variables[b]] += by_gap.row(s)[b];
    }
    return V;
}

// Sets `out` to the gradient in the upper triangle of K, where an entry off the diagonal counts
// twice. What lies below the diagonal must be 0, and stays so.
void covariance_gradient(Input P, Input u, Input V, Matrix& out) {
    const Size m = P.rows;
    const Input gapped = P.block(m - V.rows, 0, V.rows, m);
    Matrix VP(V.rows, m);
    add_thin_product(V, gapped, VP);
    for (Size first = 0; first < m; first += lanes) {
        const Size count = std::min(lanes, m - first);
        set_transposed_product(gapped.block(0, first, V.rows, count),
                               VP.block(0, first, V.rows, m - first),
                               out.block(first, first, count, m - first));
    }
    for (Size i = 0; i < m; ++i) {
        double* const row = out.row(i);
        std::fill(row + i / lanes * lanes, row + i, 0.0);
        for (Size j = i; j < m; ++j)
            row[j] = P.row(i)[j] - u.data[i] * u.data[j] - row[j];
        row[i] /= 2;
    }
}

// Returns the sum of gradient * (changed - K) over the upper triangle.
double first_order_change(Input gradient, Input changed, Input K) {
    Vec total = Vec::all(0);
    for (Size i = 0; i < gradient.rows; ++i)
        for (Size j = i / lanes * lanes; j < gradient.columns; j += lanes)
            total = mul_add(Vec::load(gradient.row(i) + j),
                            Vec::load(changed.row(i) + j) - Vec::load(K.row(i) + j), total);
    return sum(total);
}

// Writes the cost and the gradients of one block, by the formulas at gapped_likelihood().
void add_block(const GappedSystem& system, const Trials& trials, Size block,
               const LikelihoodTerms& out) {
    const Size p = system.data.width, m = system.size(), count = m - system.n_complete;
    Matrix unmixing_gradient(p, p), solved(m, 1), u(1, m), gradient(m, m), K(m, m), changed(m, m);
    const Matrix V = conditional_covariances(system, unmixing_gradient);
    double twice_cost = system.gap_factor->log_determinant();
    for (Size s = 0; s < p; ++s) {
        const GappedSystem::Source& source = system.sources[s];
        const double* const z = system.values.row(s);
        for (Size i = 0; i < m; ++i)
            solved.row(i)[0] = z[i];
        source.factor.solve(solved);
        for (Size i = 0; i < m; ++i)
            u.data[i] = solved.row(i)[0];
        twice_cost += source.factor.log_determinant() + std::inner_product(z, z + m, u.data, 0.0);
        out.mean_gradient.row(block)[s] = -std::accumulate(u.data, u.data + m, 0.0);
        for (Size j = 0; j < p; ++j)
            out.unmixing_gradient.row(block * p + s)[j] = std::inner_product(
                u.data, u.data + m, system.cells.row(j), unmixing_gradient.row(s)[j]);

        covariance_gradient(source.precision, u, V.block(s * count, 0, count, count), gradient);
        system.covariance(system.model.sources[s].model, source.axes, K);
        for (Size t = 0; t < out.trial_changes.columns; ++t)
            if (const AnisotropicModel& trial = trials.models[t]; trials.owners[t] == s) {
                system.covariance(trial.model, system.stretched(trial), changed);
                out.trial_changes.row(block)[t] = first_order_change(gradient, changed, K);
            }
    }
    out.costs[block] = twice_cost / 2;
}

} // namespace

void cokrige(const Samples& samples, const MixingModel& mixing_model, Input at,
             const SiteLists& neighbors, const std::int64_t* hits, Means assumed, Output means,
             Output covariances, Job& job) {
    using Purpose = GappedSystem::Purpose;
    const Size p = samples.width;
    const Purpose purpose =
        assumed == Means::unknown ? Purpose::ordinary_kriging : Purpose::simple_kriging;
    std::optional<GappedSystem> shared;
    if (neighbors.count == 1)
        shared.emplace(samples, mixing_model, neighbors.begin(0), neighbors.end(0), purpose, job);
    job.for_ranges(at.rows, most_targets, [&](Size begin, Size end, int) {
        for (Size first = begin, last; first < end; first = last) {
            job.checkpoint();
            // Nodes of a fine grid often have the same neighbours.
            last = shared ? end : first + 1;
            while (last < end && std::equal(neighbors.begin(first), neighbors.end(first),
                                            neighbors.begin(last), neighbors.end(last)))
                ++last;
            std::optional<GappedSystem> local;
            if (!shared)
                local.emplace(samples, mixing_model, neighbors.begin(first), neighbors.end(first),
                              purpose, job);
            const Size count = last - first;
            predict(shared ? *shared : *local, at.block(first, 0, count, at.columns), hits + first,
                    assumed, means.block(first * p, 0, count * p, means.columns),
                    covariances.block(first * p, 0, count * p, p));
        }
    });
}

void gapped_likelihood(const Samples& samples, const MixingModel& mixing_model,
                       const Trials& trials, const SiteLists& blocks, const LikelihoodTerms& out,
                       Job& job) {
    // The GNU allocator keeps up to twice the largest buffer that was freed, and returns the rest
    // to the system. Without this untouched one, each block would pay for fresh pages.
    deallocate(allocate(std::size_t{16} << 20));
    job.for_each(blocks.count, [&](Size b, int) {
        const GappedSystem system(samples, mixing_model, blocks.begin(b), blocks.end(b),
                                  GappedSystem::Purpose::likelihood, job);
        add_block(system, trials, b, out);
    });
}

} // namespace spbss
