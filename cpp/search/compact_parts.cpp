#include "search/compact_parts.hpp"

#include <algorithm>
#include <numeric>

namespace spbss {
namespace {

constexpr Size parallel_sets = 16; // from so many on, each set is finished by one task

// A Set holds the rows that are to give the parts first_label, first_label + 1, ...
struct Set {
    Id *begin, *end;
    Size first_label, count;
    std::vector<Size> cut_axes; // the latest first
};

Size longest_axis(Input points, const Set& set) {
    Size longest = 0;
    double greatest = 0;
    for (Size a = 0; a < points.columns; ++a) {
        double low = points.row(*set.begin)[a], high = low;
        for (const Id* row = set.begin; row < set.end; ++row) {
            low = std::min(low, points.row(*row)[a]);
            high = std::max(high, points.row(*row)[a]);
        }
        if (high - low > greatest) {
            greatest = high - low;
            longest = a;
        }
    }
    return longest;
}

bool is_finished(const Set& set) { return set.count == 1 || set.begin == set.end; }

std::array<Set, 2> cut(Input points, const Set& set) {
    std::vector<Size> axes{longest_axis(points, set)};
    for (const Size a : set.cut_axes)
        if (a != axes[0])
            axes.push_back(a);
    const Size half = set.count / 2;
    Id* const middle = set.begin + (set.end - set.begin) * half / set.count;
    std::nth_element(set.begin, middle, set.end, [&](Id i, Id j) {
        for (const Size a : axes)
            if (points.row(i)[a] != points.row(j)[a])
                return points.row(i)[a] < points.row(j)[a];
        return i < j;
    });
    return {Set{set.begin, middle, set.first_label, half, axes},
            Set{middle, set.end, set.first_label + half, set.count - half, axes}};
}

void finish(Input points, const Set& set, std::int64_t* labels) {
    if (is_finished(set))
        std::for_each(set.begin, set.end, [&](Id row) { labels[row] = set.first_label; });
    else
        for (const Set& half : cut(points, set))
            finish(points, half, labels);
}

} // namespace

void compact_parts(Input points, Size count, std::int64_t* labels, Job& job) {
    const Buffer<Id> rows(points.rows);
    std::iota(rows.data(), rows.data() + points.rows, Id{0});
    std::vector<Set> sets{{rows.data(), rows.data() + points.rows, 0, count, {}}};
    while (static_cast<Size>(sets.size()) < parallel_sets &&
           std::none_of(sets.begin(), sets.end(), is_finished)) {
        std::vector<Set> halves(2 * sets.size());
        job.for_each(static_cast<Size>(sets.size()), [&](Size i, int) {
            std::copy_n(cut(points, sets[i]).begin(), 2, halves.begin() + 2 * i);
        });
        sets = std::move(halves);
    }
    job.for_each(static_cast<Size>(sets.size()),
                 [&](Size i, int) { finish(points, sets[i], labels); });
}

} // namespace spbss
