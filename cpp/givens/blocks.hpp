// Sweeps large matrices by blocks of indices.
//
// The angles within two blocks depend only on those rows and columns. So each round of a tournament
// pairs the blocks up into groups, and sweeps the groups in parallel, each in cache. Their
// rotations then reach the entries between every two groups. The matrices are symmetric, so only
// the tiles on and above the diagonal are stored and rotated.
#pragma once

#include "givens/sequence.hpp"

namespace spbss {

class BlockSweeper {
  public:
    BlockSweeper(Input matrices, Job& job)
        : p_(matrices.columns), k_(matrices.rows / p_), n_blocks_(2 * ceil_div(p_, 2 * block_size)),
          tiles_(n_blocks_ * (n_blocks_ + 1) / 2 * k_ * block_size, block_size),
          basis_(n_blocks_ * block_size, round_up(p_, RotationSequence::panel)),
          groups_(n_blocks_ / 2), job_(job) {
        for (Size b = 0; b < n_blocks_; ++b) {
            for (Size i = 0; i < size(b); ++i)
                basis(b).row(i)[start(b) + i] = 1;
            for (Size a = 0; a <= b; ++a)
                for (Size l = 0; l < k_; ++l)
                    for (Size i = 0; i < size(a); ++i)
                        std::copy_n(matrices.row(l * p_ + start(a) + i) + start(b), size(b),
                                    tile(a, b, l).row(i));
        }
        for (Size h = 0; h < n_blocks_ / 2; ++h)
            for (Size g = 0; g < h; ++g)
                pairs_of_groups_.push_back({g, h});
        for (int thread = 0; thread < job.threads(); ++thread)
            scratch_.push_back({{2 * block_size, k_}, {4 * block_size, 2 * block_size}});
    }

    // Writes the product of all the rotations so far.
    void write_rotation(Output rotation) const {
        for (Size b = 0; b < n_blocks_; ++b)
            for (Size i = 0; i < size(b); ++i)
                std::copy_n(basis(b).row(i), p_, rotation.row(start(b) + i));
    }

    AngleStatistics sweep(const Settings& settings) {
        AngleStatistics angles;
        for (Size round = 0; round < n_blocks_ - 1; ++round) {
            job_.for_each(n_blocks_ / 2, [&](Size g, int thread) {
                const Size last = n_blocks_ - 1, a = (round + g) % last;
                const Size b = g == 0 ? last : (round + last - g) % last;
                Group& group = groups_[g];
                group.blocks = {std::min(a, b), std::max(a, b)};
                sweep_group(group, round == 0, settings, scratch_[thread].matrices);
                group.rotations.apply(basis(group.blocks[0]), basis(group.blocks[1]));
            });
            for (const Group& group : groups_)
                angles.add(group.angles);
            job_.for_each(static_cast<Size>(pairs_of_groups_.size()), [&](Size i, int thread) {
                const auto [g, h] = pairs_of_groups_[i];
                for (Size l = 0; l < k_; ++l)
                    rotate_between(groups_[g], groups_[h], l, scratch_[thread].squares);
            });
        }
        return angles;
    }

  private:
    struct Group {
        std::array<Size, 2> blocks;
        RotationSequence rotations;
        AngleStatistics angles;
    };

    struct Scratch {
        InterleavedMatrices matrices;
        Matrix squares;
    };

    Size start(Size b) const { return p_ * b / n_blocks_; }
    Size size(Size b) const { return start(b + 1) - start(b); }

    // Returns the rows of block a and the columns of block b >= a in matrix l, padded with zeros.
    Output tile(Size a, Size b, Size l) const {
        return tiles_.block(((b * (b + 1) / 2 + a) * k_ + l) * block_size, 0, block_size,
                            block_size);
    }

    Output basis(Size b) const {
        return basis_.block(b * block_size, 0, block_size, basis_.columns);
    }

    // Rotates each index of one block with each of the other, and if asked `within` both too.
    void sweep_group(Group& group, bool within, const Settings& settings,
                     InterleavedMatrices& matrices) const {
        const Size split = size(group.blocks[0]), count = split + size(group.blocks[1]);
        const auto slot = [=](Size i) { return i < split ? i : i - split + block_size; };
        const Size i_end = within ? count : split, j_begin = within ? 0 : split;
        for_entries(group, matrices, [](double stored, double& copy) { copy = stored; });
        group.rotations.reset(slot(i_end - 1) + 1, slot(j_begin), slot(count));
        group.angles =
            matrices.sweep(count, i_end, j_begin, settings, [&](Size i, Size j, Givens givens) {
                group.rotations.append(slot(i), slot(j), givens);
            });
        for_entries(group, matrices, [](double& stored, double copy) { stored = copy; });
    }

    // Calls f(in a tile, in `matrices`) for each entry of a group on or above the diagonal.
    template <class F>
    void for_entries(const Group& group, const InterleavedMatrices& matrices, F f) const {
        const Size split = size(group.blocks[0]);
        for (Size u = 0; u < 2; ++u)
            for (Size v = u; v < 2; ++v) {
                const Size a = group.blocks[u], b = group.blocks[v], rows = size(a), end = size(b);
                for (Size l = 0; l < k_; ++l) {
                    const Output stored = tile(a, b, l);
                    for (Size i = 0; i < rows; ++i)
                        for (Size j = u == v ? i : 0; j < end; ++j)
                            f(stored.row(i)[j], matrices.entry(u * split + i, v * split + j)[l]);
                }
            }
    }

    // Rotates the four tiles of matrix l that lie between two groups, from both sides.
    void rotate_between(const Group& rows, const Group& columns, Size l, Output squares) const {
        const auto half = [&](Size h) {
            return squares.block(h * block_size, 0, block_size, 2 * block_size);
        };
        const auto quarter = [&](Size h, Size v) {
            return half(h).block(0, v * block_size, block_size, block_size);
        };
        const auto for_tiles = [&](auto f) {
            for (Size u = 0; u < 2; ++u)
                for (Size v = 0; v < 2; ++v) {
                    const Size a = rows.blocks[u], b = columns.blocks[v];
                    f(u, v, tile(std::min(a, b), std::max(a, b), l), a > b);
                }
        };
        for_tiles([&](Size u, Size v, Output stored, bool mirrored) {
            copy_tile(stored, quarter(u, v), mirrored);
        });
        rows.rotations.apply(half(0), half(1));
        for_tiles([&](Size u, Size v, Output, bool) {
            copy_tile(quarter(u, v), quarter(2 + v, u), true);
        });
        columns.rotations.apply(half(2), half(3));
        for_tiles([&](Size u, Size v, Output stored, bool mirrored) {
            copy_tile(quarter(2 + v, u), stored, !mirrored);
        });
    }

    static void copy_tile(Input from, Output to, bool transposed) {
        for (Size i = 0; i < block_size; i += lanes)
            for (Size j = 0; j < block_size; j += lanes) {
                Vec square[lanes];
                for (Size m = 0; m < lanes; ++m)
                    square[m] = Vec::load(from.row(i + m) + j);
                if (transposed)
                    transpose(square);
                for (Size m = 0; m < lanes; ++m)
                    square[m].store(transposed ? to.row(j + m) + i : to.row(i + m) + j);
            }
    }

    Size p_, k_, n_blocks_;
    Matrix tiles_, basis_;
    std::vector<Group> groups_;
    std::vector<std::array<Size, 2>> pairs_of_groups_;
    std::vector<Scratch> scratch_;
    Job& job_;
};

} // namespace spbss
