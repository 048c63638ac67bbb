// Binds the site index, and the sums over pairs of sites and of pixels.
#include "bindings/common.hpp"

#include "scatter/pair_sums.hpp"
#include "scatter/stencil_sums.hpp"
#include "search/compact_parts.hpp"
#include "search/sampling.hpp"

namespace spbss {
namespace {

// Python gives a shell as (low, high, wedge or None), and a weighted kernel as (shell, decay,
// function or None).
using ShellSpec = std::tuple<double, double, std::optional<std::array<double, 5>>>;
using WeightedSpec = std::tuple<ShellSpec, double, py::object>;

Shell shell_of(const ShellSpec& spec) {
    const auto& [low, high, wedge] = spec;
    if (!wedge)
        return {low, high, {}};
    return {low, high, Wedge{(*wedge)[0], (*wedge)[1], (*wedge)[2], (*wedge)[3], (*wedge)[4]}};
}

// The kernel refers to the function in `spec`, which must outlive it.
WeightedKernel weighted_kernel(const WeightedSpec& spec) {
    const auto& [shell, decay, function] = spec;
    WeightedKernel kernel{shell_of(shell), decay, {}};
    if (!function.is_none())
        kernel.function = [f = &function](const double* lags, Size count, Size d, double* weights) {
            const WithGil gil;
            const auto values = call(*f, copy_of(lags, count, d));
            require(py::isinstance<Array>(values), "weights must be contiguous doubles");
            const auto array = py::reinterpret_borrow<Array>(values);
            require(array.size() == count, "one weight for each lag");
            std::copy_n(array.data(), count, weights);
        };
    return kernel;
}

py::tuple sum_pairs(const SiteIndex& index, const Floats& x, const Array& centre,
                    const std::optional<Array>& matrix, const std::vector<ShellSpec>& shells,
                    const std::vector<WeightedSpec>& weighted, double sphere_radius,
                    const Integers& links, bool differences, Size n_sets, Size slab_bytes,
                    int threads, const py::object& progress) {
    const Stored data = stored(x);
    const AffineMap map = affine_map(data.columns, centre, matrix);
    PairRequest request{{{}, {}, sphere_radius}, input(links), differences, n_sets, slab_bytes};
    for (const ShellSpec& spec : shells) {
        request.kernels.shells.push_back(shell_of(spec));
        require(!std::get<2>(spec) || index.points().dimensions == 2, "a wedge has two axes");
    }
    for (const WeightedSpec& spec : weighted)
        request.kernels.weighted.push_back(weighted_kernel(spec));
    const Size k = request.kernels.size();
    require(data.rows == index.points().count, "one row for each site");
    require(slab_bytes > 0, "no room for a slab");
    require(k > 0 && n_sets > 0 && map.outputs() % n_sets == 0, "no kernels or uneven sets");
    require(n_sets == 1 || map.outputs() / n_sets % 4 == 0, "sets must fill whole vectors");
    require(request.links.rows == index.n_segments(), "one row of links for each segment");
    require(sphere_radius == 0 || index.points().dimensions == 3, "a sphere has three axes");
    require_range(links, -1, index.n_segments(), "link out of range");

    const Size width = map.outputs() / n_sets;
    Array matrices({k, n_sets, width, width}), totals({k, Size{2}});
    const Output out = output(matrices), out_totals = output(totals);
    run(threads_for(8 * data.rows * data.columns, threads), progress,
        [&](Job& job) { pair_sums(index, data, map, request, out, out_totals, job); });
    return py::make_tuple(matrices, totals);
}

void bind_sites(py::module_& m) {
    py::class_<SiteIndex>(m, "SiteIndex", py::module_local())
        .def(py::init([](const Array& coords, const std::optional<Integers>& segment,
                         Size n_segments, int threads) {
                 const Input sites = input(coords);
                 require(sites.rows < Size{1} << 31, "too many sites");
                 require(segment ? segment->size() == sites.rows : n_segments == 1, "bad segments");
                 if (segment)
                     require_range(*segment, 0, n_segments, "segment out of range");
                 const std::int64_t* labels = segment ? segment->data() : nullptr;
                 std::unique_ptr<SiteIndex> index;
                 run(threads_for(3 * sites.rows, threads), py::none(), [&](Job& job) {
                     index = std::make_unique<SiteIndex>(sites, labels, n_segments, job);
                 });
                 return index;
             }),
             "coords"_a, py::kw_only(), "segment"_a, "n_segments"_a, "threads"_a)
        .def("bounds",
             [](const SiteIndex& index) {
                 Array result({Size{2}, index.points().dimensions});
                 index.bounds(result.mutable_data(0), result.mutable_data(1));
                 return result;
             })
        .def("order",
             [](const SiteIndex& index) {
                 ArrayOf<Id> rows(index.points().count);
                 std::copy_n(index.points().order.data(), rows.size(), rows.mutable_data());
                 return rows;
             })
        .def(
            "mean_neighbors",
            [](const SiteIndex& index, double reach, int threads, bool each_copy) {
                double mean = 0;
                run(threads_for(3 * index.points().count, threads), py::none(),
                    [&](Job& job) { mean = mean_neighbors(index, reach, each_copy, 256, job); });
                return mean;
            },
            "reach"_a, "threads"_a, "each_copy"_a = false)
        .def(
            "sample_distances",
            [](const SiteIndex& index, Size n_samples, const std::vector<Size>& ranks, double slack,
               int threads) {
                require(!ranks.empty() && *std::min_element(ranks.begin(), ranks.end()) >= 0,
                        "bad ranks");
                n_samples = std::min(n_samples, index.points().count);
                Array distances({static_cast<Size>(ranks.size()), n_samples});
                const Output out = output(distances);
                run(threads_for(4 * n_samples * (ranks.back() + 1), threads), py::none(),
                    [&](Job& job) { sample_distances(index, slack, ranks, out, job); });
                return distances;
            },
            py::kw_only(), "n_samples"_a, "ranks"_a, "slack"_a, "threads"_a)
        .def("pair_sums", &sum_pairs, "x"_a, py::kw_only(), "centre"_a, "matrix"_a, "shells"_a,
             "weighted"_a, "sphere_radius"_a, "links"_a, "differences"_a, "n_sets"_a,
             "slab_bytes"_a, "threads"_a, "progress"_a);
}

// `pixels` is (rows, lines, width, bands). A stencil has a row for each term.
Array sum_stencils(const Array& pixels, Size first_row, Size own_rows,
                   const std::optional<ArrayOf<bool>>& valid, const Array& centre,
                   const std::optional<Array>& matrix, const std::vector<Array>& terms,
                   bool both_ways, bool differences, int threads) {
    const Input data = input(pixels);
    require(pixels.ndim() == 4 && first_row >= 0 && own_rows > 0 &&
                first_row + own_rows <= pixels.shape(0),
            "bad grid");
    require(!valid || valid->size() == data.rows, "one flag for each pixel");
    const Grid grid{pixels.shape(0), pixels.shape(1), pixels.shape(2),
                    first_row,       own_rows,        valid ? valid->data() : nullptr};
    const Pairing pairing = differences ? Pairing::differences
                            : both_ways ? Pairing::both_ways
                                        : Pairing::forward;
    const AffineMap map = affine_map(data.columns, centre, matrix);
    std::vector<Stencil> stencils;
    for (const Array& list : terms) {
        Stencil& stencil = stencils.emplace_back();
        require(list.size() == 4 * list.shape(0), "four numbers for each term");
        for (const double *term = list.data(), *end = term + list.size(); term != end; term += 4)
            stencil.push_back({static_cast<Size>(term[0]), static_cast<Size>(term[1]),
                               static_cast<Size>(term[2]), term[3]});
    }
    Array matrices({static_cast<Size>(stencils.size()), map.outputs(), map.outputs()});
    const Output out = output(matrices);
    run(threads_for(pixels.size(), threads), py::none(),
        [&](Job& job) { stencil_sums(data, grid, map, stencils, pairing, out, job); });
    return matrices;
}

Integers label_compact_parts(const Array& points, Size count, int threads) {
    const Input sites = input(points);
    require(count > 0, "no parts");
    Integers labels(sites.rows);
    std::int64_t* const out = labels.mutable_data();
    run(threads_for(8 * points.size(), threads), py::none(),
        [&](Job& job) { compact_parts(sites, count, out, job); });
    return labels;
}

} // namespace

void bind_scatter(py::module_& m) {
    bind_sites(m);
    m.def("compact_parts", &label_compact_parts, "points"_a, "count"_a, "threads"_a);
    m.def("stencil_sums", &sum_stencils, "pixels"_a, py::kw_only(), "first_row"_a, "own_rows"_a,
          "valid"_a, "centre"_a, "matrix"_a, "terms"_a, "both_ways"_a, "differences"_a,
          "threads"_a);
}

} // namespace spbss
