#include "screen.hpp"

#include <Eigen/Core>
#include <algorithm>
#include <cmath>
#include <limits>
#include <numeric>

namespace spbss {
namespace {

constexpr int n_bins = 128, max_spikes = 4;
constexpr double infinity = std::numeric_limits<double>::infinity();

// Returns the least value of each column, and then the greatest of each.
template <class T> std::vector<double> column_extremes(View<const T> x, Job& job) {
    SPBSS_ASSERT(x.stride == x.columns);
    // Several short rows are read as one long one, so that the loop uses whole vectors.
    const Size p = x.columns, width = p * ceil_div(64, p), cells = x.rows * p;
    std::vector<T> lows(job.threads() * width, T(infinity)), highs(lows.size(), T(-infinity));
    job.for_ranges(cells, width * ceil_div(1 << 16, width), [&](Size begin, Size end, int worker) {
        std::vector<T> low(&lows[worker * width], &lows[worker * width] + width);
        std::vector<T> high(&highs[worker * width], &highs[worker * width] + width);
        for (; begin < end; begin += width)
            for (Size j = 0, count = std::min(width, end - begin); j < count; ++j) {
                const T value = x.data[begin + j];
                low[j] = value < low[j] ? value : low[j];
                high[j] = value > high[j] ? value : high[j];
            }
        std::copy(low.begin(), low.end(), &lows[worker * width]);
        std::copy(high.begin(), high.end(), &highs[worker * width]);
    });
    std::vector<double> ends(p, infinity);
    ends.resize(2 * p, -infinity);
    for (Size i = 0; i < Size(lows.size()); ++i) {
        ends[i % p] = std::min<double>(ends[i % p], lows[i]);
        ends[p + i % p] = std::max<double>(ends[p + i % p], highs[i]);
    }
    return ends;
}

// Splits a histogram. The cut, the distance and the width are in bins.
Split split_histogram(const std::array<int, n_bins>& counts, double spike) {
    std::array<double, n_bins + 1> below{}; // how many rows lie before each bin
    double total = 0, squares = 0;
    for (int b = 0; b < n_bins; ++b) {
        below[b + 1] = below[b] + counts[b];
        total += counts[b] * double(b);
        squares += counts[b] * double(b * b);
    }
    const double n = below.back(), mean = total / n;
    double best = 0, sum = 0;
    int first = 1, last = 1; // the best cuts, which differ if empty bins lie between the groups
    for (int b = 1; b < n_bins; ++b) {
        sum += counts[b - 1] * (b - 1 - mean);
        const double gain = sum * sum * n / std::max(1.0, below[b] * (n - below[b]));
        if (gain > best) {
            best = gain;
            first = b;
        }
        last = gain == best ? b : last;
    }
    const auto place_of = [&](double rank) {
        const Size b = std::upper_bound(below.begin(), below.end(), rank) - below.begin() - 1;
        return b + (rank - below[b]) / counts[b];
    };
    const double n_low = below[first], larger = std::max(n_low, n - n_low);
    const double start = 2 * n_low >= n ? 0 : n_low;
    const double low = place_of(n_low / 2), high = place_of((n_low + n) / 2);
    const double middle = below[int((low + 2 * high) / 3)] - below[int((2 * low + high) / 3)];
    std::array<int, max_spikes + 1> fullest;
    std::partial_sort_copy(counts.begin(), counts.end(), fullest.begin(), fullest.end(),
                           std::greater<>());
    bool spiked = false;
    for (int k = 1; k < max_spikes; ++k)
        spiked |= fullest[k] >= spike * n && fullest[k] > 2 * fullest[k + 1];
    return {(first + last) / 2.0, best / (squares - total * mean),
            high - low,           place_of(start + 0.95 * larger) - place_of(start + 0.05 * larger),
            middle / n,           spiked};
}

// Splits values whose extremes are `low` and `high`.
Split split_values(const Eigen::Ref<const Eigen::ArrayXd>& values, double low, double high,
                   bool logarithms, double spike) {
    if (!(high - low > 0 && high - low < infinity))
        return {};
    // Logarithms matter only over a wide range. Zeros are lifted by the least positive value.
    logarithms = logarithms && low >= 0 && high > 1.1 * low;
    const double lift = logarithms && low == 0 ? (values > 0).select(values, high).minCoeff() : 0;
    const double least = std::max((low + lift) / (high + lift), 1e-30);
    const double range = logarithms ? -std::log(least) : high - low;
    Eigen::ArrayXf places; // from 0 to 1
    if (logarithms) {
        places = ((values + lift) * (1 / (high + lift))).cast<float>().max(float(least));
        places = 1 + places.log() * float(1 / range);
    } else {
        places = ((values - low) / range).cast<float>();
    }
    std::array<int, n_bins> counts{};
    for (const float place : places)
        ++counts[std::clamp(int(place * n_bins), 0, n_bins - 1)];
    Split split = split_histogram(counts, spike);
    const double cut = split.cut / n_bins * range;
    split.cut = logarithms ? least * (high + lift) * std::exp(cut) - lift : low + cut;
    split.distance *= range / n_bins;
    split.width *= range / n_bins;
    return split;
}

} // namespace

std::vector<Split> split_columns(Stored x, Size n_sampled, bool logarithms, double spike,
                                 Job& job) {
    // Steps of the golden ratio cannot fall in with a pattern in the order of the rows.
    const bool sampled = x.rows > n_sampled;
    std::vector<Size> rows(std::min(x.rows, n_sampled));
    std::iota(rows.begin(), rows.end(), 0);
    for (Size& row : rows) {
        const double turns = row * 0.6180339887498949;
        row = sampled ? Size((turns - Size(turns)) * x.rows) : row;
    }
    return x.visit(0, x.rows, [&](auto view) {
        const std::vector<double> ends = column_extremes(view, job);
        std::vector<Split> splits(x.columns);
        job.for_ranges(x.columns, 16, [&](Size begin, Size end, int) {
            Eigen::ArrayXd values(rows.size() + 2);
            for (Size j = begin; j < end; ++j) {
                const double low = ends[j], high = ends[x.columns + j];
                Size count = 0;
                for (const Size i : rows)
                    count += !std::isnan(values[count] = view.row(i)[j]);
                values.segment(count, 2) << low, high;
                const auto known = values.head(count + 2 * sampled);
                splits[j] = split_values(known, low, high, logarithms, spike);
            }
        });
        return splits;
    });
}

} // namespace spbss
