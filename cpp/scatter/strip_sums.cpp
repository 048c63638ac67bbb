#include "scatter/strip_sums.hpp"

#include <limits>
#include <numeric>

#include "scatter/wedge_test.hpp"

namespace spbss {
namespace {

constexpr int max_edges = ShellRun::longest + 1;

// Holds the least and the greatest distance between two boxes, along each axis.
struct Separation {
    Point gap, span;

    Separation(const Box& one, const Box& other) {
        for (int a = 0; a < 3; ++a) {
            const double below = one.low[a] - other.high[a], above = other.low[a] - one.high[a];
            gap[a] = std::max({below, above, 0.0});
            span[a] = -std::min(below, above);
        }
    }
};

// Tests the four points of a quad against an edge, a wedge or both, as seen from one target.
template <int Dim, bool ByEdge, bool ByWedge> class QuadTest {
  public:
    QuadTest(const Strips& strips, double edge, const std::optional<Wedge>& wedge)
        : sites_(strips.sites()), edge_(Vec::all(edge)), wedge_(wedge.value_or(Wedge{})) {}

    // Takes the target from an array of axes.
    template <class Axes> void look_from(const Axes& axes, Size target) {
        for (int a = 0; a < Dim; ++a)
            target_[a] = Vec::all(axes[a][target]);
    }

    unsigned inside(Size q) const {
        return (ByEdge ? at_most(squared(q), edge_) : ~0u) &
               (ByWedge ? wedge_.inside(lag(q, 0), lag(q, 1)) : ~0u);
    }

    // Returns 1 for each point inside, and 0 for the others.
    Vec count(Size q) const {
        const Vec one =
            ByWedge ? wedge_.where_inside(lag(q, 0), lag(q, 1), Vec::all(1)) : Vec::all(1);
        return ByEdge ? where_at_most(squared(q), edge_, one) : one;
    }

  private:
    Vec lag(Size q, int a) const { return Vec::load(sites_ + (q * Dim + a) * lanes) - target_[a]; }

    // The operations are those of Distances, so that a pair gets the same answer from both ends.
    Vec squared(Size q) const {
        Vec total = lag(q, 0) * lag(q, 0);
        for (int a = 1; a < Dim; ++a)
            total = mul_add(lag(q, a), lag(q, a), total);
        return total;
    }

    const double* sites_;
    Vec edge_, target_[Dim];
    WedgeTest wedge_;
};

double length(const Point& x) { return std::sqrt(x[0] * x[0] + x[1] * x[1] + x[2] * x[2]); }

} // namespace

StripSums::StripSums(const SiteIndex& index, const SortedRows& data, const PairRequest& request,
                     const Patches& patches)
    : index_(index), data_(data), request_(request), patches_(patches),
      strips_(index.points(), data, request.kernels.sphere_radius > 0, request.differences),
      rows_(max_group, strips_.stride()), whole_strips_(max_edges, strips_.stride()),
      shell_sums_(max_group, strips_.stride()) {
    for (int e = 0; e < max_edges; ++e) {
        within_.push_back({Matrix(max_group, strips_.stride()), false});
        wedged_.push_back({Matrix(max_group, strips_.stride()), false});
    }
}

void StripSums::add(const ShellRun& run, Size first, Size end, Output matrices, Output totals,
                    Job& job) {
    run_ = &run;
    strips_.fill(index_.begin(first), index_.begin(end), run.wedge);
    const std::vector<Strip>& strips = strips_.list();
    const Size segment = index_.segment(first);
    const bool both_ways = request_.differences;

    // For products, a strip pairs with the later ones, and both ways with itself at half weight.
    if (request_.pairs_within(segment))
        for (auto own = strips.begin(); own != strips.end(); ++own)
            for (Size slot = own->begin; slot < own->end; slot += max_group) {
                const double own_weight = both_ways ? 1 : 0.5;
                take_targets(strips_.positions() + slot, std::min(max_group, own->end - slot));
                for (auto strip = both_ways ? strips.begin() : own; strip != strips.end(); ++strip)
                    add_strip(*strip, strip == own ? own_weight : 1);
                multiply(own_weight, matrices, totals);
            }

    Box patch = Box::empty();
    for (Size leaf = first; leaf < end; ++leaf) {
        const Box box = box_of(leaf);
        patch.include(box.low);
        patch.include(box.high);
    }
    near_.clear();
    for (Size k = 0; k < request_.links.columns; ++k)
        if (const Size other = request_.links.row(segment)[k]; other >= 0)
            index_.search(first, end, other, 0, std::sqrt(run.edges[run.count]), near_);
    std::sort(near_.begin(), near_.end());
    for (const Size leaf : near_) {
        if ((first <= leaf && leaf < end) || !(both_ways || patches_.is_denser(first, leaf)))
            continue;
        const Separation apart(box_of(leaf), patch);
        if (length(apart.gap) * (1 - box_margin) > std::sqrt(run.edges[run.count]))
            continue;
        Id positions[max_group];
        std::iota(positions, positions + max_group, static_cast<Id>(index_.begin(leaf)));
        take_targets(positions, index_.size(leaf));
        for (const Strip& strip : strips)
            add_strip(strip, 1);
        multiply(0, matrices, totals);
        job.checkpoint();
    }
}

Box StripSums::box_of(Size leaf) const {
    Box box{};
    std::copy_n(index_.low(leaf), index_.points().dimensions, box.low.data());
    std::copy_n(index_.high(leaf), index_.points().dimensions, box.high.data());
    return box;
}

void StripSums::take_targets(const Id* positions, Size count) {
    count_ = count;
    const SortedRows::Table table = data_.table();
    for (Size i = 0; i < count; ++i) {
        const double* const row = table.row(positions[i]);
        double* const to = rows_.row(i);
        for (Size j = 0; j < table.stride; j += lanes)
            Vec::load(row + j).store(to + j);
    }
    for (Size a = 0; a < index_.points().dimensions; ++a) {
        const double* const axis = index_.points().axis(a);
        for (Size i = 0; i < padded(count); ++i)
            sites_[a][i] = axis[positions[std::min(i, count - 1)]];
    }
    const Frame& frame = strips_.frame();
    for (Size a = 0; a < strips_.n_axes(); ++a) {
        Vec low = Vec::all(std::numeric_limits<double>::infinity()), high = Vec::all(0) - low;
        for (Size i = 0; i < count; i += lanes) {
            Vec place = Vec::all(0);
            for (int b = 0; b < 3; ++b)
                place = mul_add(Vec::load(sites_[b] + i) - Vec::all(frame.origin[b]),
                                Vec::all(frame.axes[a][b]), place);
            place.store(places_[a] + i);
            low = min(low, place);
            high = max(high, place);
        }
        double ends[2 * lanes];
        low.store(ends);
        high.store(ends + lanes);
        box_.low[a] = *std::min_element(ends, ends + lanes);
        box_.high[a] = *std::max_element(ends + lanes, ends + 2 * lanes);
    }
    margin_ = box_margin * length(Separation(box_, strips_.box()).span);
}

void StripSums::add_strip(const Strip& strip, double weight) {
    Separation apart(box_, strip.box);
    bool in_wedge = true;
    if (const auto& wedge = run_->wedge) {
        const double widest =
            (apart.span[1] * wedge->sine + wedge->slack + margin_) / wedge->cosine;
        if (apart.gap[0] > widest)
            return;
        in_wedge =
            apart.span[0] * wedge->cosine - apart.gap[1] * wedge->sine <= wedge->slack - margin_;
        apart.span[0] = std::min(apart.span[0], widest);
    }
    const double nearest = std::max(length(apart.gap) - margin_, 0.0);
    const double farthest = length(apart.span) + margin_;
    for (int e = 0; e <= run_->count; ++e) {
        const double edge = run_->edges[e];
        if (nearest * nearest > edge)
            continue;
        if (farthest * farthest > edge) {
            add_stretches(strip, edge, in_wedge ? Bounds::edge : Bounds::both, weight, within_[e]);
            continue;
        }
        if (e > 0 && !in_wedge) {
            add_stretches(strip, edge, Bounds::wedge, weight, wedged_[e]);
        } else if (e > 0) {
            const double* const total = strip.sums + ceil_div(strip.end, lanes) * strips_.stride();
            double* const to = whole_strips_.row(e);
            for (Size j = 0; j < strips_.stride(); j += lanes)
                mul_add(Vec::all(weight), Vec::load(total + j), Vec::load(to + j)).store(to + j);
        }
        return;
    }
}

// Adds to each target's sum the points of a strip that lie within an edge, and in the wedge.
void StripSums::add_stretches(const Strip& strip, double edge, Bounds bounds, double weight,
                              Sums& sums) {
    const auto add_with = [&](const auto& test) {
        if (data_.columns() == 0) { // only the total matters, so the first target takes it all
            if (!sums.used)
                sums.rows.set_zero();
            sums.rows.data[0] += weight * count_points(strip, test);
            return;
        }
        for_panels<Strips::panel>(strips_.stride(), [&](auto vectors, Size column) {
            add_panel<constant<decltype(vectors)>>(strip, test, weight, column, sums);
        });
    };
    const std::optional<Wedge>& wedge = run_->wedge;
    if (strips_.n_axes() == 3) {
        find_ends<3>(strip, edge);
        add_with(QuadTest<3, true, false>(strips_, edge, wedge));
    } else {
        find_ends<2>(strip, edge);
        if (bounds == Bounds::edge)
            add_with(QuadTest<2, true, false>(strips_, edge, wedge));
        else if (bounds == Bounds::wedge)
            add_with(QuadTest<2, false, true>(strips_, edge, wedge));
        else
            add_with(QuadTest<2, true, true>(strips_, edge, wedge));
    }
    sums.used = true;
}

// No point of the strip that is farther along it from a target than `outer` can be a neighbour, and
// every point that is nearer than `inner` must be one.
template <int Dim> void StripSums::find_ends(const Strip& strip, double edge) {
    const double radius = std::sqrt(edge), margin = margin_ + box_margin * radius;
    const double longer = radius + margin, shorter = std::max(radius - margin, 0.0);
    const Vec zero = Vec::all(0);
    double ends[4][max_group];
    for (Size i = 0; i < count_; i += lanes) {
        Vec outer = Vec::all(longer * longer), inner = Vec::all(shorter * shorter);
        Vec gap = zero, span = zero;
        for (int a = 1; a < Dim; ++a) {
            const Vec at = Vec::load(places_[a] + i);
            const Vec to_high = Vec::all(strip.box.high[a]) - at;
            const Vec to_low = at - Vec::all(strip.box.low[a]);
            gap = zero - min(min(to_high, to_low), zero);
            span = max(to_high, to_low);
            outer = outer - gap * gap;
            inner = inner - span * span;
        }
        outer = sqrt(max(outer, zero));
        inner = sqrt(max(inner, zero));
        if (run_->wedge) {
            const Wedge& wedge = *run_->wedge;
            const auto half_width = [&](Vec along, double slack) {
                return mul_add(along, Vec::all(wedge.sine), Vec::all(slack)) *
                       Vec::all(1 / wedge.cosine);
            };
            outer = min(outer, half_width(span, wedge.slack + margin));
            inner = min(inner, max(half_width(gap, wedge.slack - margin), zero));
        }
        const Vec at = Vec::load(places_[0] + i);
        strips_.bucket(at - outer).store(ends[0] + i);
        strips_.bucket(at - inner).store(ends[1] + i);
        strips_.bucket(at + inner).store(ends[2] + i);
        strips_.bucket(at + outer).store(ends[3] + i);
        for (int k = 0; k < 4; ++k)
            for (Size j = i; j < i + lanes; ++j)
                ends_[k][j] = static_cast<std::int32_t>(ends[k][j]);
    }
}

// Visits the quads at both ends of a target's stretch, and returns the range of those between.
template <class Visit>
inline std::array<Size, 2> StripSums::visit_ends(const Strip& strip, Size target,
                                                 Visit visit) const {
    const auto visit_until = [&](Size q, Size slot) {
        for (; q * lanes < slot; q += Strips::burst)
            for (Size k = 0; k < Strips::burst; ++k)
                visit(q + k);
        return q;
    };
    const auto slot = [&](int end, int after) { return strip.buckets[ends_[end][target] + after]; };
    const Size first = visit_until(slot(0, 0) / lanes, slot(1, 1));
    const Size end = std::max<Size>(slot(2, 0) / lanes, first);
    visit_until(end, slot(3, 1));
    return {first, end};
}

template <int Vectors, class Test>
void StripSums::add_panel(const Strip strip, Test test, double weight, Size column,
                          Sums& sums) const {
    constexpr Size step = Vectors * lanes;
    const Size stride = strips_.stride();
    const double *const subsets = strips_.subset_sums(column), *const prefix = strip.sums + column;
    const bool used = sums.used;
    double* to = sums.rows.data + column;
    for (Size i = 0, count = count_; i < count; ++i, to += stride) {
        test.look_from(sites_, i);
        Vec total[Vectors];
        for (int v = 0; v < Vectors; ++v)
            total[v] = Vec::all(0);
        const auto [first, end] = visit_ends(strip, i, [&](Size q) {
            const double* const row = subsets + q * Strips::subsets * step + test.inside(q) * step;
            for (int v = 0; v < Vectors; ++v)
                total[v] = total[v] + Vec::load(row + v * lanes);
        });
        for (int v = 0; v < Vectors; ++v) {
            const Vec middle = Vec::load(prefix + end * stride + v * lanes) -
                               Vec::load(prefix + first * stride + v * lanes);
            const Vec before = used ? Vec::load(to + v * lanes) : Vec::all(0);
            mul_add(Vec::all(weight), total[v] + middle, before).store(to + v * lanes);
        }
    }
}

template <class Test> double StripSums::count_points(const Strip strip, Test test) const {
    Size middles = 0;
    Vec ends = Vec::all(0);
    for (Size i = 0; i < count_; ++i) {
        test.look_from(sites_, i);
        const auto [first, end] =
            visit_ends(strip, i, [&](Size q) { ends = ends + test.count(q); });
        middles += std::min(end * lanes, strip.end) - std::min(first * lanes, strip.end);
    }
    return static_cast<double>(middles) + sum(ends);
}

// Turns the sums by edge into sums by shell, adds their products with the targets' rows, and clears
// them. Each target has met itself with `own_weight`.
void StripSums::multiply(double own_weight, Output matrices, Output totals) {
    const Size columns = data_.columns(), stride = strips_.stride(), count = count_;
    double* const sums = shell_sums_.data;
    const auto add_rows = [&](const double* rows, double factor) {
        for (Size j = 0; j < count * stride; j += lanes)
            mul_add(Vec::all(factor), Vec::load(rows + j), Vec::load(sums + j)).store(sums + j);
    };
    for (int s = 0; s < run_->count; ++s) {
        double* const whole = whole_strips_.row(s + 1);
        if (whole[columns] == 0 && !within_[s].used && !within_[s + 1].used && !wedged_[s + 1].used)
            continue;
        for (Size j = 0; j < stride; j += lanes) {
            const Vec value = Vec::load(whole + j);
            for (Size i = 0; i < count; ++i)
                value.store(sums + i * stride + j);
        }
        std::fill_n(whole, stride, 0.0);
        if (wedged_[s + 1].used)
            add_rows(wedged_[s + 1].rows.data, 1);
        if (within_[s + 1].used)
            add_rows(within_[s + 1].rows.data, 1);
        if (within_[s].used)
            add_rows(within_[s].rows.data, -1);

        const double own = run_->edges[s] < 0 ? own_weight : 0;
        double pairs = -own * static_cast<double>(count);
        for (Size i = 0; i < count; ++i)
            pairs += sums[i * stride + columns];
        if (request_.differences)
            for (Size i = 0; i < count; ++i) {
                double* const to = sums + i * stride;
                const Vec neighbors = Vec::all(to[columns]);
                for (Size j = 0; j < columns; j += lanes) {
                    const Vec back = Vec::load(strips_.origin() + j) - Vec::load(rows_.row(i) + j);
                    mul_add(neighbors, back, Vec::load(to + j)).store(to + j);
                }
            }
        else if (own > 0)
            add_rows(rows_.data, -own);
        if (pairs == 0)
            continue;
        const Size kernel = run_->first + s;
        totals.row(kernel)[0] += pairs;
        totals.row(kernel)[1] += pairs;
        add_products_by_set(rows_.block(0, 0, count, columns), shell_sums_,
                            request_.matrices_of(kernel, matrices));
    }
    for (int e = 0; e < max_edges; ++e)
        within_[e].used = wedged_[e].used = false;
}

} // namespace spbss
