#include "scatter/stencil_sums.hpp"

#include <cstdlib>

#include "base/simd.hpp"

namespace spbss {
namespace {

constexpr Size chunk_vectors = 12, chunk = chunk_vectors * lanes;

struct Source {
    const double* sums;
    double weight;
};

// Lines are stored without padding, so a term is one shifted array whatever the number of bands.
void combine(const std::vector<Source>& sources, Size at, double* out) {
    Vec total[chunk_vectors];
    for (Vec& v : total)
        v = Vec::all(0);
    for (const Source& source : sources)
        for (Size v = 0; v < chunk_vectors; ++v)
            total[v] =
                mul_add(Vec::all(source.weight), Vec::load(source.sums + at + v * lanes), total[v]);
    for (Size v = 0; v < chunk_vectors; ++v)
        total[v].store(out + at + v * lanes);
}

// Walks down a strip of the grid that is narrow enough for the rows in reach to stay in cache.
// Running sums start afresh in each strip, which also keeps their rounding error small.
class Strip {
  public:
    Strip(Input pixels, const Grid& grid, const AffineMap& map, Size depth, Size margin, Size width)
        : pixels_(pixels), grid_(grid), map_(map), r_(map.outputs()), depth_(depth),
          margin_(margin), span_(width + 2 * margin), rows_(depth * grid.lines * span_, r_),
          sums_(depth * grid.lines, (span_ + 1) * r_ + chunk), running_(1, r_),
          scratch_(map.make_scratch()) {}

    void run(Size row, Size end_row, Size x, Size width, const std::vector<Stencil>& stencils,
             Output matrices, Job& job) {
        const Size k = static_cast<Size>(stencils.size());
        Matrix totals(k, width * r_ + chunk);
        std::vector<std::vector<Source>> sources(k);
        for (Size loaded = row; row < end_row; ++row) {
            job.checkpoint();
            for (; loaded < std::min(grid_.rows, row + depth_); ++loaded)
                for (Size line = 0; line < grid_.lines; ++line)
                    load(loaded, line, x);
            for (Size line = 0; line < grid_.lines; ++line) {
                for (Size s = 0; s < k; ++s)
                    locate(stencils[s], row, line, sources[s]);
                for (Size at = 0; at < width * r_; at += chunk)
                    for (Size s = 0; s < k; ++s)
                        combine(sources[s], at, totals.row(s));
                const Input own = rows_.block(slot(row, line) * span_ + margin_, 0, width, r_);
                for (Size s = 0; s < k; ++s)
                    add_transposed_product(own, {totals.row(s), width, r_, r_},
                                           matrices.block(s * r_, 0, r_, r_));
            }
        }
    }

  private:
    Size slot(Size row, Size line) const { return row % depth_ * grid_.lines + line; }

    void locate(const Stencil& stencil, Size row, Size line, std::vector<Source>& sources) const {
        sources.clear();
        for (const StencilTerm& term : stencil)
            if (const Size other = line + term.line;
                row + term.row < grid_.rows && 0 <= other && other < grid_.lines)
                sources.push_back({sums_.row(slot(row + term.row, other)) + (margin_ + term.x) * r_,
                                   term.weight});
    }

    void load(Size row, Size line, Size x) {
        const Size left = x - margin_, first = std::max<Size>(-left, 0);
        const Size end = std::min(span_, grid_.width - left),
                   start = (row * grid_.lines + line) * grid_.width;
        const Output y = rows_.block(slot(row, line) * span_, 0, span_, r_);
        map_.apply(pixels_.block(start + left + first, 0, end - first, pixels_.columns), nullptr,
                   y.block(first, 0, end - first, r_), scratch_);
        running_.set_zero();
        double *const running = running_.data, *to = sums_.row(slot(row, line));
        for (Size i = 0; i <= span_;
             ++i, to += r_) // each store's padding is overwritten by the next
            for (Size j = 0; j < y.stride; j += lanes) {
                const Vec before = Vec::load(running + j);
                before.store(to + j);
                if (first <= i && i < end)
                    (before + Vec::load(y.row(i) + j)).store(running + j);
            }
    }

    const Input pixels_;
    const Grid grid_;
    const AffineMap& map_;
    const Size r_, depth_, margin_, span_;
    Matrix rows_, sums_, running_, scratch_;
};

} // namespace

void stencil_sums(Input pixels, const Grid& grid, const AffineMap& map,
                  const std::vector<Stencil>& stencils, Output matrices, Job& job) {
    Size depth = 1, margin = 0;
    for (const Stencil& stencil : stencils)
        for (const StencilTerm& term : stencil) {
            depth = std::max(depth, term.row + 1);
            margin = std::max(margin, std::abs(term.x));
        }
    const Size strips = ceil_div(grid.width, std::max<Size>(100, 4 * margin));
    const Size width = ceil_div(grid.width, strips), height = std::max<Size>(128, 16 * depth);
    const Size pieces = strips * ceil_div(grid.own_rows, height);
    const Size tasks =
        partial_sum_count(pieces, matrices.rows * matrices.columns, pixels.rows * pixels.columns);
    Matrix parts(tasks * matrices.rows, matrices.columns);
    job.for_each(tasks, [&](Size task, int) {
        Strip strip(pixels, grid, map, depth, margin, width);
        for (Size piece = pieces * task / tasks; piece < pieces * (task + 1) / tasks; ++piece) {
            const Size row = piece / strips * height, x = piece % strips * width;
            if (x < grid.width)
                strip.run(row, std::min(row + height, grid.own_rows), x,
                          std::min(width, grid.width - x), stencils,
                          parts.block(task * matrices.rows, 0, matrices.rows, matrices.columns),
                          job);
        }
    });
    add_up(parts, matrices);
}

} // namespace spbss
