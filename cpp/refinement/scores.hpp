// Evaluates the likelihood of sources whose innovations have tails and a local scale, for refine.
//
// A filter L turns a source z into innovations e = L z. Each has the density exp(-cost(e / c)) / c,
// up to a constant. Its scale c is proportional to
//
//     (1 - share) * the mean of all |e|  +  share * the mean of |e| at the nearest other targets,
//
// with the likeliest factor. Its score is psi(e / c) / c, where psi is the derivative of the cost.
// Each source is one task, and the vector lanes run over sites or over the other sources.
#pragma once

#include <cstdint>
#include <vector>

#include "base/dense.hpp"

namespace spbss {

// Row i of a filter applies to the rows `columns[i]` of a source. `others[i]` are the targets that
// are nearest to target i.
struct Patch {
    View<const Id> columns, others;
};

// The cost is |x|^power / power for a power of 2 or 4. For a power of 0 it is that of Student's t,
// (dof + 1) / 2 * log(1 + x^2 / dof).
struct Distribution {
    double power, dof, local_share;
};

// Sets costs[k][j] to the sum of cost(e / c) + log(c), for row k of `sources` under filter k and
// distribution j, wherever wanted[k][j].
void distribution_costs(const Patch& patch, const std::vector<Input>& filters, Input sources,
                        const std::vector<Distribution>& distributions, View<const bool> wanted,
                        Output costs, Job& job);

// Column s of `values` is a source, with filter s and distribution s.
struct Sources {
    Input values;
    std::vector<Input> filters;
    std::vector<Distribution> distributions;
};

// With f = L_s z_t, the likelihood equations of source s have these parts.
struct EquationSums {
    Output block_sums; // row (block, s): the sum of the scores times f, over a block of targets
    Output curvature;  // row s: the sum of f^2 / c^2, times psi'(e / c) if it is `observed`
    Output scales;     // row s: c
    Output costs;      // row s: the sum of cost(e / c), and that with the `given_scales`, if any
};

// Block b holds the targets from starts[b] to starts[b + 1].
void likelihood_equations(const Patch& patch, const Sources& sources, const std::int64_t* starts,
                          bool observed, const Input* given_scales, const EquationSums& out,
                          Job& job);

// Sets row s of `gradients` to P = L' scores, the gradient of the cost in the source's own values.
// Block s of `responses` becomes the Jacobian of P times `probes`, at a fixed factor of the scales.
void score_responses(const Patch& patch, const Sources& sources, Input probes, Output gradients,
                     Output responses, Job& job);

} // namespace spbss
