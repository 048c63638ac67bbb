#include "scatter/weighted_sums.hpp"

namespace spbss {

WeightedSums::WeightedSums(double sphere_radius, CandidateBatch& batch)
    : sphere_radius_(sphere_radius), targets_(batch.targets), batch_(batch),
      weights_(leaf_capacity, CandidateBatch::max_batch + 2 * lanes),
      exponents_(1, CandidateBatch::max_batch) {}

void WeightedSums::sum(const WeightedKernel& kernel, const Accumulator& accumulator, Job& job) {
    accumulator.clear();
    with_constant<3>(targets_.dimensions(), [&](auto dim) {
        constexpr int Dim = constant<decltype(dim)>;
        const auto consume = [&] {
            job.checkpoint();
            if (kernel.function || sphere_radius_ > 0)
                weigh_lags(kernel, accumulator);
            else
                weigh_vectors<Dim>(kernel, accumulator);
            const Input rows = batch_.rows();
            if (targets_.differences)
                add_differences(accumulator.sums);
            else
                add_product(weights_.block(0, 0, targets_.count(), rows.rows), rows,
                            accumulator.sums);
        };
        const Shell& shell = kernel.shell;
        batch_.gather<Dim>(shell.low, shell.high, shell.high, shell.wedge, consume);
    });
}

// Adds weight * (candidate's row - target's row), subtracting first as Targets explains.
void WeightedSums::add_differences(Output sums) const {
    const Input rows = batch_.rows();
    for_panels<4>(rows.stride, [&](auto vectors, Size column) {
        constexpr int count = constant<decltype(vectors)>;
        for (Size i = 0; i < sums.rows; ++i) {
            Vec total[count], origin[count];
            for (int v = 0; v < count; ++v) {
                total[v] = Vec::load(sums.row(i) + column + v * lanes);
                origin[v] = Vec::load(targets_.row(i) + column + v * lanes);
            }
            for (Size j = 0; j < rows.rows; ++j)
                for (int v = 0; v < count; ++v)
                    total[v] =
                        mul_add(Vec::all(weights_.row(i)[j]),
                                Vec::load(rows.row(j) + column + v * lanes) - origin[v], total[v]);
            for (int v = 0; v < count; ++v)
                total[v].store(sums.row(i) + column + v * lanes);
        }
    });
}

// Fills the tile for a Gaussian kernel in flat space, four candidates at a time.
template <int Dim>
void WeightedSums::weigh_vectors(const WeightedKernel& kernel, const Accumulator& accumulator) {
    const Size size = padded(batch_.count());
    const Vec low = Vec::all(kernel.shell.low), high = Vec::all(kernel.shell.high);
    const Vec one = Vec::all(1), rate = Vec::all(-kernel.decay);
    const bool directed = kernel.shell.wedge.has_value();
    const WedgeTest wedge(kernel.shell.wedge.value_or(Wedge{}));
    double* const exponents = exponents_.data;
    Vec pairs = Vec::all(0), squares = pairs;
    batch_.for_targets([&](Size i, Size) {
        const Distances<Dim> distances(batch_, i);
        double* const weights = weights_.row(i);
        for (Size j = 0; j < size; j += lanes) {
            const Vec squared = distances.squared(j);
            Vec inside = where_at_most(squared, high, one) - where_at_most(squared, low, one);
            if constexpr (Dim == 2)
                if (directed)
                    inside = wedge.where_inside(distances.lag(j, 0), distances.lag(j, 1), inside);
            inside.store(weights + j);
            pairs = pairs + inside;
            (min(squared, high) * rate).store(exponents + j);
        }
        exponentiate(exponents, size);
        for (Size j = 0; j < size; j += lanes) {
            const Vec weight = Vec::load(weights + j) * Vec::load(exponents + j);
            weight.store(weights + j);
            squares = mul_add(weight, weight, squares);
        }
    });
    accumulator.totals[0] += spbss::sum(pairs);
    accumulator.totals[1] += spbss::sum(squares);
}

// Appends the lag of a pair. On a sphere that is (east, north), with the length of the arc.
void WeightedSums::append_lag(Size target, Size candidate) {
    const auto from = [&](Size a) { return targets_.axis(a)[target]; };
    const auto to = [&](Size a) { return batch_.axis(a)[candidate]; };
    if (sphere_radius_ == 0) {
        for (Size a = 0; a < targets_.dimensions(); ++a)
            lags_.push_back(to(a) - from(a));
        return;
    }
    // The chord is parallel to the sphere at the middle of the arc.
    const double x = to(0) - from(0), y = to(1) - from(1), z = to(2) - from(2);
    const double mx = to(0) + from(0), my = to(1) + from(1);
    const double chord = std::sqrt(x * x + y * y + z * z),
                 axis_distance = std::sqrt(mx * mx + my * my);
    const double arc = 2 * sphere_radius_ * std::asin(std::min(1.0, chord / (2 * sphere_radius_)));
    // Across a pole every way is along a meridian, and rounding must not choose another.
    if (chord == 0 || axis_distance < 1e-12 * sphere_radius_) {
        lags_.insert(lags_.end(), {0.0, arc});
        return;
    }
    const double mz = to(2) + from(2);
    const double east = (y * mx - x * my) / axis_distance;
    const double north = (z * axis_distance - mz * (x * mx + y * my) / axis_distance) /
                         std::sqrt(axis_distance * axis_distance + mz * mz);
    lags_.insert(lags_.end(), {east * arc / chord, north * arc / chord});
}

// Fills the tile from a list of lags, for a function or on a sphere.
void WeightedSums::weigh_lags(const WeightedKernel& kernel, const Accumulator& accumulator) {
    const Size size = padded(batch_.count()), d = sphere_radius_ > 0 ? 2 : targets_.dimensions();
    lags_.clear();
    pairs_.clear();
    batch_.for_targets([&](Size i, Size first) {
        const Distances<0> distances(batch_, i);
        std::fill_n(weights_.row(i), size, 0.0);
        for (Size j = first; j < size; j += lanes) {
            const Vec squared = distances.squared(j);
            const unsigned inside = at_most(squared, Vec::all(kernel.shell.high)) &
                                    ~at_most(squared, Vec::all(kernel.shell.low));
            for (Size k = 0; k < lanes; ++k)
                if (inside >> k & 1) {
                    pairs_.emplace_back(i, j + k);
                    append_lag(i, j + k);
                }
        }
    });
    const Size count = static_cast<Size>(pairs_.size());
    if (count == 0)
        return;

    // A function need not be even, so it is asked about both senses of each lag.
    values_.resize(2 * count);
    if (kernel.function) {
        lags_.resize(2 * count * d);
        for (Size k = 0; k < count * d; ++k)
            lags_[count * d + k] = 0.0 - lags_[k];
        kernel.function(lags_.data(), 2 * count, d, values_.data());
    } else {
        for (Size k = 0; k < count; ++k) {
            const double x = lags_[2 * k], y = lags_[2 * k + 1];
            values_[k] = values_[count + k] = std::exp(-kernel.decay * (x * x + y * y));
        }
    }
    const auto& wedge = kernel.shell.wedge;
    for (Size k = 0; k < count; ++k) {
        if (wedge && !WedgeTest(*wedge).inside(Vec::all(lags_[2 * k]), Vec::all(lags_[2 * k + 1])))
            continue;
        const auto [i, j] = pairs_[k];
        const double forward = values_[k], backward = values_[count + k];
        weights_.row(i)[j] = (forward + backward) / 2;
        accumulator.totals[0] += forward != 0 || backward != 0;
        accumulator.totals[1] += (forward * forward + backward * backward) / 2;
    }
}

} // namespace spbss
