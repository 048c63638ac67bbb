#include "scatter/stencil_sums.hpp"

#include <cstdlib>

#include "base/simd.hpp"

namespace spbss {
namespace {

constexpr Size chunk_vectors = 12, chunk = chunk_vectors * lanes;

// This is a StencilTerm for one line of pixels, with its offset resolved to an address.
struct LocatedTerm {
    const double* sums;
    double weight;
};

// Lines are stored without padding, so a term is one shifted array whatever the number of bands.
void combine(const std::vector<LocatedTerm>& terms, Size at, double* out) {
    Vec total[chunk_vectors];
    for (Vec& v : total)
        v = Vec::all(0);
    for (const LocatedTerm& term : terms)
        for (Size v = 0; v < chunk_vectors; ++v)
            total[v] =
                mul_add(Vec::all(term.weight), Vec::load(term.sums + at + v * lanes), total[v]);
    for (Size v = 0; v < chunk_vectors; ++v)
        total[v].store(out + at + v * lanes);
}

// A Halo says how far the stencils reach: rows back, rows in all, and pixels to either side.
struct Halo {
    Size back, depth, margin;
};

// Walks down a strip of the grid that is narrow enough for the rows in reach to stay in cache.
// Running sums start afresh in each strip, which also keeps their rounding error small. For
// differences a further channel of ones counts each pixel's neighbours.
class Strip {
  public:
    Strip(Input pixels, const Grid& grid, const AffineMap& map, Pairing pairing, Halo halo,
          Size width)
        : pixels_(pixels), grid_(grid), map_(map), pairing_(pairing), r_(map.outputs()),
          channels_(r_ + (pairing == Pairing::differences)), back_(halo.back), depth_(halo.depth),
          margin_(halo.margin), span_(width + 2 * margin_),
          rows_(depth_ * grid.lines * span_, channels_),
          sums_(depth_ * grid.lines, (span_ + 1) * channels_ + chunk), running_(1, channels_),
          differences_(width, r_), scratch_(map.make_scratch()) {}

    void run(Size row, Size end_row, Size x, Size width, const std::vector<Stencil>& stencils,
             Output matrices, Job& job) {
        const Size k = static_cast<Size>(stencils.size());
        Matrix totals(k, width * channels_ + chunk);
        std::vector<std::vector<LocatedTerm>> terms(k);
        for (Size loaded = std::max<Size>(0, row - back_); row < end_row; ++row) {
            job.checkpoint();
            for (; loaded < std::min(grid_.rows, row - back_ + depth_); ++loaded)
                for (Size line = 0; line < grid_.lines; ++line)
                    load(loaded, line, x);
            for (Size line = 0; line < grid_.lines; ++line) {
                for (Size s = 0; s < k; ++s)
                    locate(stencils[s], row, line, terms[s]);
                for (Size at = 0; at < width * channels_; at += chunk)
                    for (Size s = 0; s < k; ++s)
                        combine(terms[s], at, totals.row(s));
                const Input own = rows_.block(slot(row, line) * span_ + margin_, 0, width, r_);
                for (Size s = 0; s < k; ++s)
                    multiply(own, {totals.row(s), width, r_, channels_},
                             matrices.block(s * r_, 0, r_, r_));
            }
        }
    }

  private:
    Size slot(Size row, Size line) const { return row % depth_ * grid_.lines + line; }

    void multiply(Input own, Input sums, Output matrix) const {
        if (pairing_ == Pairing::forward)
            return add_transposed_product(own, sums, matrix);
        if (pairing_ == Pairing::both_ways)
            return add_upper_product(own, sums, matrix);
        const Output differences = differences_.block(0, 0, own.rows, r_);
        for (Size i = 0; i < own.rows; ++i) {
            const Vec weight = Vec::all(-sums.row(i)[own.columns]);
            for (Size j = 0; j < differences.stride; j += lanes)
                mul_add(weight, Vec::load(own.row(i) + j), Vec::load(sums.row(i) + j))
                    .store(differences.row(i) + j);
        }
        add_upper_product(own, differences, matrix);
    }

    void locate(const Stencil& stencil, Size row, Size line,
                std::vector<LocatedTerm>& terms) const {
        terms.clear();
        for (const StencilTerm& term : stencil)
            if (const Size to = row + term.row, other = line + term.line;
                0 <= to && to < grid_.rows && 0 <= other && other < grid_.lines)
                terms.push_back(
                    {sums_.row(slot(to, other)) + (margin_ + term.x) * channels_, term.weight});
    }

    // Maps one line of the strip into the ring buffer of rows, and forms its running sums.
    void load(Size row, Size line, Size x) {
        const Size left = x - margin_, first = std::max<Size>(-left, 0);
        const Size end = std::min(span_, grid_.width - left),
                   start = (row * grid_.lines + line) * grid_.width;
        const Output y = rows_.block(slot(row, line) * span_, 0, span_, r_);
        map_.apply(pixels_.block(start + left + first, 0, end - first, pixels_.columns), nullptr,
                   y.block(first, 0, end - first, r_), scratch_);
        for (Size i = first; channels_ > r_ && i < end; ++i)
            y.row(i)[r_] = !grid_.valid || grid_.valid[start + left + i];
        running_.set_zero();
        double *const running = running_.data, *to = sums_.row(slot(row, line));
        for (Size i = 0; i <= span_;
             ++i, to += channels_) // each store's padding is overwritten by the next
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
    const Pairing pairing_;
    const Size r_, channels_, back_, depth_, margin_, span_;
    Matrix rows_, sums_, running_, differences_, scratch_;
};

} // namespace

void stencil_sums(Input pixels, const Grid& grid, const AffineMap& map,
                  const std::vector<Stencil>& stencils, Pairing pairing, Output matrices,
                  Job& job) {
    Size back = 0, ahead = 0, margin = 0;
    for (const Stencil& stencil : stencils)
        for (const StencilTerm& term : stencil) {
            back = std::max(back, -term.row);
            ahead = std::max(ahead, term.row);
            margin = std::max(margin, std::abs(term.x));
        }
    const Halo halo{back, back + ahead + 1, margin};
    const Size strips = ceil_div(grid.width, std::max<Size>(100, 4 * margin));
    const Size width = ceil_div(grid.width, strips);
    const Size bands = ceil_div(grid.own_rows, std::max<Size>(128, 16 * halo.depth));
    const Size pieces = strips * bands, r = matrices.columns;
    const Size tasks = partial_sum_count(pieces, matrices.rows * r, pixels.rows * pixels.columns);
    Matrix parts(tasks * matrices.rows, r);
    job.for_each(tasks, [&](Size task, int) {
        Strip strip(pixels, grid, map, pairing, halo, width);
        const auto top = [&](Size band) { return grid.first_row + grid.own_rows * band / bands; };
        for (Size piece = pieces * task / tasks; piece < pieces * (task + 1) / tasks; ++piece) {
            const Size band = piece / strips, x = piece % strips * width;
            if (x < grid.width)
                strip.run(top(band), top(band + 1), x, std::min(width, grid.width - x), stencils,
                          parts.block(task * matrices.rows, 0, matrices.rows, r), job);
        }
    });
    add_up(parts, matrices);
    for (Size first = 0; pairing != Pairing::forward && first < matrices.rows; first += r)
        mirror_upper(matrices.block(first, 0, r, r));
}

} // namespace spbss
