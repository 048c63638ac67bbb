#include "scatter/wide_shells.hpp"

#include <limits>
#include <utility>

namespace spbss {
namespace {

static_assert(quad == lanes);
constexpr double not_a_point = std::numeric_limits<double>::quiet_NaN();
constexpr int tile_rows = registers >= 16 ? 4 : 2;

// Added to a vector, row k keeps its first k lanes and makes the others NaN.
constexpr double first_lanes[quad + 1][lanes] = {
    {not_a_point, not_a_point, not_a_point, not_a_point},
    {0, not_a_point, not_a_point, not_a_point},
    {0, 0, not_a_point, not_a_point},
    {0, 0, 0, not_a_point},
    {0, 0, 0, 0}};

// Copies `count` quads of coordinates, and measures their boxes.
template <int Dim, class Quad>
void copy_sites(const SortedPoints& points, const Quad* quads, Size count, Output sites,
                Output boxes) {
    for (Size a = 0; a < (Dim ? Dim : points.dimensions); ++a) {
        const double* const axis = points.axis(a);
        for (Size first = 0; first < count; first += lanes) {
            Vec x[lanes];
            for (Size k = 0; k < lanes; ++k) {
                const Quad each = quads[std::min(first + k, count - 1)];
                x[k] = Vec::load(axis + each.begin) + Vec::load(first_lanes[each.size]);
                x[k].store(sites.row(first + k) + a * quad);
            }
            transpose(x);
            min(x[3], min(x[2], min(x[1], x[0]))).store(boxes.row(2 * a) + first);
            max(x[3], max(x[2], max(x[1], x[0]))).store(boxes.row(2 * a + 1) + first);
        }
    }
}

// Returns the squared distances from point t of one quad to the points of another.
template <int Dim> Vec squared_distances(const double* from, Size t, const double* to, Size d) {
    const auto lag = [&](Size a) {
        return Vec::load(to + a * quad) - Vec::all(from[a * quad + t]);
    };
    Vec total = lag(0) * lag(0);
    for (Size a = 1; a < (Dim ? Dim : d); ++a)
        total = mul_add(lag(a), lag(a), total);
    return total;
}

// Adds to `tile_rows` rows of `to` the products of 4 x 4 matrices with quads of rows.
template <int Vectors>
void add_products(const double* weights, const double* rows, Size stride, std::uint64_t quads,
                  double* to) {
    Vec total[tile_rows][Vectors];
    for (int t = 0; t < tile_rows; ++t)
        for (int v = 0; v < Vectors; ++v)
            total[t][v] = Vec::load(to + t * stride + v * lanes);
    for (; quads; quads &= quads - 1, weights += quad * quad) {
        const double* row = rows + lowest_bit(quads) * quad * stride;
        for (int j = 0; j < quad; ++j, row += stride)
            for (int t = 0; t < tile_rows; ++t)
                for (int v = 0; v < Vectors; ++v)
                    total[t][v] = mul_add(Vec::all(weights[t * quad + j]),
                                          Vec::load(row + v * lanes), total[t][v]);
    }
    for (int t = 0; t < tile_rows; ++t)
        for (int v = 0; v < Vectors; ++v)
            total[t][v].store(to + t * stride + v * lanes);
}

// Adds factor * (row - origin) to `to`.
void add_row(const double* row, const double* origin, double factor, Size stride, double* to) {
    for (Size j = 0; j < stride; j += lanes)
        mul_add(Vec::all(factor), Vec::load(row + j) - Vec::load(origin + j), Vec::load(to + j))
            .store(to + j);
}

} // namespace

WideShells::WideShells(const Targets& targets)
    : targets_(targets), stride_(padded(targets.data.columns())), origin_(1, stride_),
      sites_(max_quads, targets.dimensions() * quad), boxes_(2 * targets.dimensions(), max_quads),
      rows_(max_quads * quad, stride_), quad_sums_(max_quads, stride_),
      target_sites_(leaf_quads, targets.dimensions() * quad),
      target_boxes_(2 * targets.dimensions(), leaf_quads),
      within_sums_((max_run + 1) * leaf_capacity, stride_),
      whole_sums_(max_run * (leaf_quads + 1), stride_) {}

void WideShells::sum(const ShellRun& run, const Accumulator* accumulators, Job& job) {
    if (targets_.differences)
        std::copy_n(targets_.row(0), stride_, origin_.data);
    with_constant<3>(targets_.dimensions(), [&](auto dim) {
        constexpr int Dim = constant<decltype(dim)>;
        n_listed_ = 0;
        list_quads(targets_.leaf, targets_.full_mask(targets_.leaf));
        copy_sites<Dim>(targets_.index.points(), listed_, n_listed_, target_sites_, target_boxes_);
        gather<Dim>(run, job);
        finish(run, accumulators);
        if (targets_.own_pairs)
            add_own_quads<Dim>(run, accumulators);
    });
}

// Lists the quads of a leaf that hold one of the given points.
void WideShells::list_quads(Size leaf, std::uint32_t points) {
    const Size begin = targets_.index.begin(leaf), size = targets_.index.size(leaf);
    SPBSS_ASSERT(n_listed_ <= max_quads);
    Quad* next = listed_ + n_listed_;
    for (Size first = 0; first < leaf_capacity; first += quad) {
        *next = {static_cast<Id>(begin + first), static_cast<Id>(std::min(quad, size - first))};
        next += (points >> first & 15) != 0;
    }
    n_listed_ = next - listed_;
}

// Adds each near leaf that lies in one shell as a whole, and the others in batches of quads.
template <int Dim> void WideShells::gather(const ShellRun& run, Job& job) {
    const double *const edges = run.edges, low = edges[0], high = edges[run.count];
    bool own = targets_.own_pairs;
    Size n_batches = 0;
    n_listed_ = 0;
    if (own)
        list_quads(targets_.leaf, targets_.full_mask(targets_.leaf));
    for (const NearLeaf& other : targets_.near) {
        if (other.min_squared > high || other.max_squared <= low)
            continue;
        int shell = 0;
        for (int e = 1; e < run.count; ++e)
            shell += other.min_squared > edges[e];
        if (other.max_squared <= edges[shell + 1] && other.min_squared > edges[shell]) {
            add_whole_leaf(other.leaf, shell);
            continue;
        }
        list_quads(other.leaf, targets_.points_in_range<Dim>(other, low, high, high)[1]);
        if (n_listed_ >= max_quads) {
            add_batch<Dim>(run, std::exchange(own, false));
            if (++n_batches % 64 == 0)
                job.checkpoint();
        }
    }
    if (n_listed_ > 0)
        add_batch<Dim>(run, own);
}

void WideShells::add_whole_leaf(Size leaf, int shell) {
    const double size = static_cast<double>(targets_.index.size(leaf));
    const double *const first = targets_.data.row(targets_.index.begin(leaf)),
                        *const rest = targets_.data.leaf_sum(leaf);
    double* const to = whole_sums_.row(shell * (leaf_quads + 1) + leaf_quads);
    add_row(first, origin_.data, size, stride_, to);
    for (Size j = 0; j < stride_; j += lanes)
        (Vec::load(to + j) + Vec::load(rest + j)).store(to + j);
    whole_counts_[shell][leaf_quads] += size;
}

// Packs the coordinates, boxes, rows and row sums of the first `count` listed quads.
template <int Dim> void WideShells::copy_batch(Size count) {
    copy_sites<Dim>(targets_.index.points(), listed_, count, sites_, boxes_);
    for_panels<3>(stride_, [&](auto vectors, Size column) {
        constexpr int Vectors = constant<decltype(vectors)>;
        const Size stride = stride_;
        const SortedRows::Table data = targets_.data.table();
        const double* const origin = origin_.data + column;
        double *to = rows_.data + column, *sums = quad_sums_.data + column;
        Vec base[Vectors];
        for (int v = 0; v < Vectors; ++v)
            base[v] = Vec::load(origin + v * lanes);
        for (Size k = 0; k < count; ++k, sums += stride) {
            const Quad each = listed_[k];
            const double* const first = data.row(each.begin) + column;
            Vec total[Vectors];
            for (Size j = 0; j < quad; ++j, to += stride) {
                const double* const choices[2] = {origin, first + j * data.stride};
                const double* const row = choices[j < Size{each.size}];
                for (int v = 0; v < Vectors; ++v) {
                    const Vec value = Vec::load(row + v * lanes) - base[v];
                    value.store(to + v * lanes);
                    total[v] = j ? total[v] + value : value;
                }
            }
            for (int v = 0; v < Vectors; ++v)
                total[v].store(sums + v * lanes);
        }
    });
}

// Consumes the listed quads that a batch holds. If `own`, the targets' quads come first.
template <int Dim> void WideShells::add_batch(const ShellRun& run, bool own) {
    n_batch_ = std::min(n_listed_, max_quads);
    copy_batch<Dim>(n_batch_);
    const std::uint64_t all = ~std::uint64_t{0} >> (max_quads - n_batch_);
    with_constant<max_run>(run.count, [&](auto count) {
        for (Size q = 0; q * quad < targets_.count(); ++q) {
            // For products each pair is met once, from its earlier point.
            const std::uint64_t self = std::uint64_t{1} << q;
            const std::uint64_t excluded = !own ? 0 : targets_.differences ? self : 2 * self - 1;
            add_to_quad<Dim, constant<decltype(count)> + 1>(run.edges, q, all & ~excluded);
        }
    });
    n_listed_ -= n_batch_;
    std::copy_n(listed_ + n_batch_, n_listed_, listed_);
}

// Compares the box of target quad q with those of the quads in the mask `from`, at every edge.
template <int Dim, int Edges>
void WideShells::add_to_quad(const double* edges, Size q, std::uint64_t from) {
    std::uint64_t touching[Edges] = {}, inside[Edges] = {};
    Vec wider[Edges], narrower[Edges];
    for (int e = 0; e < Edges; ++e) {
        wider[e] = Vec::all(edges[e] * (1 + box_margin));
        narrower[e] = Vec::all(edges[e] * (1 - box_margin));
    }
    for (Size k = padded(n_batch_) - lanes; k >= 0; k -= lanes) {
        Vec min_squared = Vec::all(0), max_squared = min_squared;
        for (Size a = 0; a < 2 * (Dim ? Dim : targets_.dimensions()); a += 2) {
            const double *box = boxes_.data + a * max_quads + k,
                         *own = target_boxes_.data + a * leaf_quads + q;
            Targets::add_box_distances(Vec::all(own[0]) - Vec::load(box + max_quads),
                                       Vec::load(box) - Vec::all(own[leaf_quads]), min_squared,
                                       max_squared);
        }
        for (int e = 0; e < Edges; ++e) {
            touching[e] = touching[e] << lanes | at_most(min_squared, wider[e]);
            inside[e] = inside[e] << lanes | at_most(max_squared, narrower[e]);
        }
    }
    for (int e = 0; e < Edges; ++e) {
        SPBSS_ASSERT(e == 0 || (inside[e - 1] & ~inside[e] & from) == 0);
        if (const std::uint64_t straddling = touching[e] & ~inside[e] & from)
            add_within<Dim>(q, e, edges[e], straddling);
        if (e > 0)
            add_whole_quads(q, e - 1, inside[e] & ~inside[e - 1] & from);
    }
}

// Adds to within[edge] the pairs between target quad q and `quads` that lie within that edge.
template <int Dim>
void WideShells::add_within(Size q, int edge, double squared, std::uint64_t quads) {
    const Size d = targets_.dimensions();
    const double *const own = target_sites_.row(q), *const sites = sites_.data;
    alignas(32) double weights[max_quads * quad * quad];
    Vec counts[quad] = {Vec::all(0), Vec::all(0), Vec::all(0), Vec::all(0)};
    double* next = weights;
    for (std::uint64_t rest = quads; rest; rest &= rest - 1) {
        const double* const other = sites + lowest_bit(rest) * (Dim ? Dim : d) * quad;
        for (Size t = 0; t < quad; ++t, next += quad) {
            const Vec weight = where_at_most(squared_distances<Dim>(own, t, other, d),
                                             Vec::all(squared), Vec::all(1));
            weight.store(next);
            counts[t] = counts[t] + weight;
        }
    }
    transpose(counts);
    double* const total = within_counts_[edge] + q * quad;
    (Vec::load(total) + (counts[0] + counts[1]) + (counts[2] + counts[3])).store(total);
    for_panels<3>(stride_, [&](auto vectors, Size column) {
        for (Size t = 0; t < quad; t += tile_rows)
            add_products<constant<decltype(vectors)>>(
                weights + t * quad, rows_.data + column, stride_, quads,
                within_sums_.row(edge * leaf_capacity + q * quad + t) + column);
    });
}

void WideShells::add_whole_quads(Size q, int shell, std::uint64_t quads) {
    if (!quads)
        return;
    Size count = 0;
    for_panels<3>(stride_, [&](auto vectors, Size column) {
        constexpr int Vectors = constant<decltype(vectors)>;
        double* const to = whole_sums_.row(shell * (leaf_quads + 1) + q) + column;
        Vec total[Vectors];
        for (int v = 0; v < Vectors; ++v)
            total[v] = Vec::load(to + v * lanes);
        count = 0;
        for (std::uint64_t rest = quads; rest; rest &= rest - 1) {
            const Size k = lowest_bit(rest);
            count += listed_[k].size;
            for (int v = 0; v < Vectors; ++v)
                total[v] = total[v] + Vec::load(quad_sums_.row(k) + column + v * lanes);
        }
        for (int v = 0; v < Vectors; ++v)
            total[v].store(to + v * lanes);
    });
    whole_counts_[shell][q] += static_cast<double>(count);
}

// Turns the sums by edge into sums by shell, and clears them.
void WideShells::finish(const ShellRun& run, const Accumulator* accumulators) {
    const Size count = targets_.count(), stride = stride_;
    for (int s = 0; s < run.count; ++s) {
        const Output sums = accumulators[s].sums;
        for_panels<3>(stride, [&](auto vectors, Size column) {
            constexpr int Vectors = constant<decltype(vectors)>;
            double *inner = within_sums_.row(s * leaf_capacity) + column, *to = sums.data + column;
            const double* const outer = inner + leaf_capacity * stride;
            const double* const whole_sums = whole_sums_.row(s * (leaf_quads + 1)) + column;
            for (Size q = 0; q * quad < count; ++q)
                for (Size v = 0; v < Vectors * lanes; v += lanes) {
                    const Vec whole = Vec::load(whole_sums + q * stride + v) +
                                      Vec::load(whole_sums + leaf_quads * stride + v);
                    for (Size t = 0; t < quad; ++t) {
                        const Size at = (q * quad + t) * stride + v;
                        (Vec::load(outer + at) - Vec::load(inner + at) + whole).store(to + at);
                        Vec::all(0).store(inner + at);
                    }
                }
        });
        const auto pairs = [&](Size i) {
            return within_counts_[s + 1][i] - within_counts_[s][i] + whole_counts_[s][i / quad] +
                   whole_counts_[s][leaf_quads];
        };
        Size total = 0;
        for (Size i = 0; i < count; ++i) {
            SPBSS_ASSERT(pairs(i) >= 0);
            total += static_cast<Size>(pairs(i));
        }
        accumulators[s].totals[1] = accumulators[s].totals[0] += static_cast<double>(total);
        for (Size i = 0; targets_.differences && i < count; ++i)
            add_row(targets_.row(i), origin_.data, -pairs(i), stride, sums.row(i));
    }
    std::fill_n(within_sums_.row(run.count * leaf_capacity), padded(count) * stride, 0.0);
    std::fill_n(whole_sums_.data, run.count * (leaf_quads + 1) * stride, 0.0);
    std::memset(within_counts_, 0, sizeof within_counts_);
    std::memset(whole_counts_, 0, sizeof whole_counts_);
}

// Adds the pairs within each quad of targets.
template <int Dim>
void WideShells::add_own_quads(const ShellRun& run, const Accumulator* accumulators) {
    const Size count = targets_.count();
    for (Size i = 0; i < count; ++i) {
        const Size first = i / quad * quad;
        const double* const sites = target_sites_.row(i / quad);
        double squared[quad];
        squared_distances<Dim>(sites, i - first, sites, targets_.dimensions()).store(squared);
        const double* const origin = targets_.differences ? targets_.row(i) : origin_.data;
        for (Size j = targets_.differences ? first : i + 1; j < std::min(first + quad, count);
             ++j) {
            int shell = -1;
            for (int e = 0; e <= run.count; ++e)
                shell += squared[j - first] > run.edges[e];
            if (j == i || shell < 0 || shell == run.count)
                continue;
            add_row(targets_.row(j), origin, 1, stride_, accumulators[shell].sums.row(i));
            accumulators[shell].totals[1] = ++accumulators[shell].totals[0];
        }
    }
}

} // namespace spbss
