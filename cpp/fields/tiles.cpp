#include "fields/tiles.hpp"

#include <optional>

#include "fields/ldl.hpp"
#include "fields/local_systems.hpp"
#include "search/spatial_sort.hpp"

namespace spbss {
namespace {

using Use = std::function<void(const KrigingWeights&)>;

constexpr Size least_neighbors = 12, least_targets = 3; // below which a tile saves nothing
constexpr Size most_extra_sites = 64;                   // in a tile, beyond one list
constexpr Size leaves_in_task = 4;

// A Tile holds the system of up to a leaf of targets. Its rows are the shared sites, the other
// sites and the constraint. Its columns are those, and from the next whole vector on the targets.
class Tile {
  public:
    explicit Tile(const Neighborhoods& near)
        : near_(near), m_(near.neighbors.columns), capacity_(m_ + std::min(m_, most_extra_sites)),
          slot_bits_(std::ilogb(static_cast<double>(capacity_)) + 5), slots_(Size{1} << slot_bits_),
          filled_(capacity_ + m_ + 1), sites_(capacity_), listers_(capacity_),
          lists_(leaf_capacity * m_), own_(leaf_capacity * m_ + 1),
          axes_(near.at.columns, padded(capacity_ + 1) + leaf_capacity),
          squared_(capacity_, axes_.columns), system_(padded(capacity_ + 1), axes_.columns),
          multipliers_(padded(m_), axes_.columns), weights_(capacity_ + 1, leaf_capacity),
          rows_(most_extra_sites + 2, (most_extra_sites | 1) * lanes), listed_(lanes, m_),
          factor_(most_extra_sites) {}

    // Takes these targets, unless their lists have too little in common.
    bool set_targets(const Id* targets, Size count) {
        targets_ = targets;
        count_ = count;
        // The fewer the targets, the fewer sites they can afford.
        if (!merge_lists(count > lanes ? capacity_ : m_ + (capacity_ - m_) * 5 / 8))
            return false;
        arrange_sites();
        for (Size a = 0; a < axes_.rows; ++a) {
            for (Size j = 0; j < first_target_; ++j)
                axes_.row(a)[j] = near_.points.row(sites_[std::min(j, size_ - 1)])[a];
            for (Size t = 0; t < padded(count); ++t)
                axes_.row(a)[first_target_ + t] = near_.at.row(targets[std::min(t, count - 1)])[a];
        }
        const Output squared = packed(squared_, size_);
        for (Size j = 0; j < size_; ++j)
            squared_distances(axes_.block(0, 0, axes_.rows, squared.columns), j / lanes * lanes,
                              axes_.data + j, axes_.stride, squared.row(j));
        return true;
    }

    void solve(const Covariance& model, Size number, bool sum_to_one, Job& job, const Use& use) {
        const Output system = packed(system_, size_ + 1),
                     multipliers = packed(multipliers_, n_shared_);
        fill_system(model, system);
        eliminate(system, multipliers, n_shared_, job);
        // The last row of the weights is minus the Lagrange multiplier.
        const Output weights{weights_.data, size_ + 1, padded(count_), padded(count_)};
        std::fill(weights.row(n_shared_), weights.row(size_), 0.0);
        double variances[leaf_capacity];
        for (Size first = 0; first < count_; first += lanes)
            solve_own_sites(model, sum_to_one, first, system, multipliers, weights)
                .store(variances + first);
        back_substitute(multipliers, n_shared_, weights);

        for (Size first = 0; first < count_; first += lanes) {
            for (Size j = 0; j < n_shared_; ++j)
                for (Size lane = 0; lane < lanes; ++lane)
                    listed_.row(lane)[j] = weights.row(j)[first + lane];
            for (Size t = first; t < std::min(first + lanes, count_); ++t) {
                double* const listed = listed_.row(t - first);
                for (Size j = n_shared_; j < m_; ++j)
                    listed[j] = weights.row(own_[t * m_ + j - n_shared_])[t];
                use({targets_[t], number, &lists_[t * m_], listed, variances[t]});
            }
        }
    }

  private:
    struct Member {
        Id site;
        std::uint32_t targets; // a bit for each that lists it
    };

    // Views a matrix's memory with the width of this tile, so that its rows lie close together.
    Output packed(const Matrix& memory, Size rows) const {
        const Size width = first_target_ + padded(count_);
        return {memory.data, rows, width, width};
    }

    // Finds the union of the lists through a hash table, unless it has more than `most` sites.
    bool merge_lists(Size most) {
        Member* const slots = slots_.data();
        Id* const filled = filled_.data();
        std::for_each(filled, filled + size_, [=](Id slot) { slots[slot].targets = 0; });
        const int shift = 32 - slot_bits_;
        const Id last_slot = static_cast<Id>(slots_.size() - 1);
        Size size = 0;
        std::uint32_t repeated = 0; // a list that names a site twice needs a system of its own
        for (Size t = 0, m = m_; t < count_ && size <= most; ++t) {
            const Id* const list = near_.neighbors.row(targets_[t]);
            const std::uint32_t bit = std::uint32_t{1} << t;
            for (Size k = 0; k < m; ++k) {
                const Id site = list[k];
                Id slot = site * 0x9e3779b9u >> shift;
                while ((slots[slot].targets != 0) & (slots[slot].site != site))
                    slot = (slot + 1) & last_slot;
                const std::uint32_t earlier = slots[slot].targets;
                filled[size] = slot;
                size += earlier == 0;
                repeated |= earlier & bit;
                slots[slot] = {site, earlier | bit};
            }
        }
        size_ = size;
        if (size > most || repeated)
            return false;
        const std::uint32_t all = ~0u >> (leaf_capacity - count_);
        const auto is_shared = [&](Id slot) { return slots_[slot].targets == all; };
        n_shared_ = std::partition(filled, filled + size, is_shared) - filled;
        return m_ - n_shared_ <= most_extra_sites;
    }

    // Numbers the sites, and lists for each target the shared ones and then its own.
    void arrange_sites() {
        first_target_ = padded(size_ + 1);
        for (Size j = 0; j < size_; ++j) {
            sites_[j] = slots_[filled_[j]].site;
            listers_[j] = slots_[filled_[j]].targets;
        }
        const std::uint32_t* const listers = listers_.data();
        for (Size t = 0; t < count_; ++t) {
            Id *const own = &own_[t * m_], *next = own;
            for (Size j = n_shared_, end = size_; j < end; ++j) {
                *next = static_cast<Id>(j);
                next += listers[j] >> t & 1;
            }
            std::transform(own, next, std::copy_n(sites_.data(), n_shared_, &lists_[t * m_]),
                           [&](Id j) { return sites_[j]; });
        }
    }

    void fill_system(const Covariance& model, Output system) const {
        const Input squared = packed(squared_, size_);
        for (Size j = 0; j < size_; ++j) {
            const Size from = j / lanes * lanes;
            double* const row = system.row(j);
            model.evaluate(squared.row(j) + from, system.columns - from, row + from);
            row[j] = model.sample_variance(near_.errors.row(sites_[j]));
            row[size_] = 1;
        }
        std::fill(system.row(size_), system.row(first_target_), 0.0);
    }

    // Solves what is left for four targets, from `first` on, and returns their variances. It sets
    // the weights of their own sites, and starts those of the shared ones.
    Vec solve_own_sites(const Covariance& model, bool sum_to_one, Size first, Input system,
                        Input multipliers, Output weights) {
        const Size n_own = m_ - n_shared_, column = first_target_ + first;
        const Id* own[lanes];
        for (Size lane = 0; lane < lanes; ++lane)
            own[lane] = &own_[std::min(first + lane, count_ - 1) * m_];
        double *const c = rows_.row(n_own), *const ones = rows_.row(n_own + 1);
        for (Size j = 0; j < n_own; ++j)
            for (Size lane = 0; lane < lanes; ++lane) {
                const double* const row = system.row(own[lane][j]);
                double* entry = rows_.row(j) + j * lanes + lane;
                for (Size i = j, stride = rows_.stride; i < n_own; ++i, entry += stride)
                    *entry = row[own[lane][i]];
                c[j * lanes + lane] = row[column + lane];
                ones[j * lanes + lane] = row[size_];
            }
        for (Size i = 0; i < n_own; ++i)
            factor_.add_row(i, rows_.row(i), Vec::load(rows_.row(i) + i * lanes));

        const Vec sill = Vec::all(model.partial_sill * (1 + jitter));
        BatchedLdl::Forms forms{sill + Vec::all(model.nugget),
                                Vec::all(1) + Vec::load(system.row(size_) + column),
                                Vec::all(-system.row(size_)[size_])};
        for (Size j = 0; j < n_shared_; ++j) {
            const Vec multiplier = Vec::load(multipliers.row(j) + column);
            forms.variance = mul_add(multiplier, Vec::load(system.row(j) + column), forms.variance);
            (Vec::all(0) - multiplier).store(weights.row(j) + first);
        }
        factor_.solve(n_own, c, sum_to_one ? ones : nullptr, Vec::all(1), forms);
        (Vec::all(0) - forms.multiplier).store(weights.row(size_) + first);
        for (Size j = 0; j < n_own; ++j)
            for (Size lane = 0; lane < lanes; ++lane)
                weights.row(own[lane][j])[first + lane] = c[j * lanes + lane];
        return max(forms.variance, sill * Vec::all(jitter));
    }

    const Neighborhoods& near_;
    const Size m_, capacity_;
    const int slot_bits_;
    const Id* targets_ = nullptr;
    Size count_ = 0, size_ = 0, n_shared_ = 0; // of the targets, all sites and the shared sites
    Size first_target_ = 0;                    // the column
    std::vector<Member> slots_;
    std::vector<Id> filled_, sites_;     // the slots in use, and their sites
    std::vector<std::uint32_t> listers_; // the targets of each site
    std::vector<Id> lists_, own_; // for each target its sites, and the rows of those not shared
    Matrix axes_, squared_, system_, multipliers_, weights_, rows_, listed_;
    BatchedLdl factor_;
};

// Each thread has one TileCutter. It halves a leaf of targets until the parts make good tiles, and
// solves those that are left over four at a time.
class TileCutter {
  public:
    TileCutter(const Neighborhoods& near, const std::vector<Covariance>& models, bool sum_to_one,
               Job& job, const Use& use)
        : near_(near), models_(models), sum_to_one_(sum_to_one), job_(job), use_(use) {}

    void cut(Id* targets, Size count) {
        if (count < least_targets || near_.neighbors.columns < least_neighbors) {
            alone_.insert(alone_.end(), targets, targets + count);
            return;
        }
        if (!tile_)
            tile_.emplace(near_);
        if (tile_->set_targets(targets, count)) {
            job_.checkpoint();
            for (Size j = 0; j < static_cast<Size>(models_.size()); ++j)
                tile_->solve(models_[j], j, sum_to_one_, job_, use_);
            return;
        }
        const Size half = count > lanes ? round_up(count / 2 - 1, lanes) : count / 2;
        const double* const x = near_.at.data + longest_axis(targets, count);
        std::sort(targets, targets + count,
                  [&](Size a, Size b) { return x[a * near_.at.stride] < x[b * near_.at.stride]; });
        cut(targets, half);
        cut(targets + half, count - half);
    }

    void solve_left_over() {
        const Size m = near_.neighbors.columns, count = static_cast<Size>(alone_.size());
        if (count > 0 && !systems_)
            systems_.emplace(m, near_.at.columns);
        std::vector<double> weights(m);
        for (Size first = 0; first < count; first += lanes) {
            for (Size lane = 0; lane < lanes; ++lane) {
                const Size i = alone_[std::min(first + lane, count - 1)];
                systems_->set_sites(lane, near_.points, near_.neighbors.row(i), m, near_.at.row(i),
                                    &near_.errors);
            }
            systems_->compute_distances();
            for (Size j = 0; j < static_cast<Size>(models_.size()); ++j) {
                job_.checkpoint();
                double variances[lanes];
                systems_->solve(models_[j], sum_to_one_).store(variances);
                for (Size lane = 0; lane < std::min(lanes, count - first); ++lane) {
                    const Size i = alone_[first + lane];
                    for (Size k = 0; k < m; ++k)
                        weights[k] = systems_->weight(lane, k);
                    use_({i, j, near_.neighbors.row(i), weights.data(), variances[lane]});
                }
            }
        }
        alone_.clear();
    }

  private:
    Size longest_axis(const Id* targets, Size count) const {
        Size longest = 0;
        double length = 0;
        for (Size a = 0; a < near_.at.columns; ++a) {
            double low = near_.at.row(targets[0])[a], high = low;
            for (Size t = 1; t < count; ++t) {
                low = std::min(low, near_.at.row(targets[t])[a]);
                high = std::max(high, near_.at.row(targets[t])[a]);
            }
            if (high - low > length) {
                length = high - low;
                longest = a;
            }
        }
        return longest;
    }

    const Neighborhoods& near_;
    const std::vector<Covariance>& models_;
    const bool sum_to_one_;
    Job& job_;
    const Use& use_;
    std::optional<Tile> tile_;
    std::optional<LocalSystems> systems_;
    std::vector<Id> alone_;
};

} // namespace

void for_kriging_weights(const Neighborhoods& near, const std::vector<Covariance>& models,
                         bool sum_to_one, Job& job, const Use& use) {
    const SortedPoints sorted = spatial_sort(near.at, nullptr, 1, job);
    std::vector<std::unique_ptr<TileCutter>> cutters(job.threads());
    job.for_ranges(sorted.segments[1], leaves_in_task, [&](Size begin, Size end, int thread) {
        auto& cutter = cutters[thread];
        if (!cutter)
            cutter = std::make_unique<TileCutter>(near, models, sum_to_one, job, use);
        for (Size leaf = begin; leaf < end; ++leaf)
            cutter->cut(&sorted.order[sorted.leaves[leaf]],
                        sorted.leaves[leaf + 1] - sorted.leaves[leaf]);
        cutter->solve_left_over();
    });
}

} // namespace spbss
