// Sums the rows of each target's neighbours, for shells that are not much wider than a leaf.
//
// Most candidates then lie outside any one shell, so the work is split to avoid both branches and
// products with zero. For each batch of candidates:
//
//   1. edge_test.hpp gives a mask for each target and edge, and the members of a shell are the
//      exclusive or of the masks of its two edges, less those outside its wedge;
//   2. bits.hpp turns each mask into a list of one-byte row numbers;
//   3. the listed rows are added, four at a time. A list is padded with a row that adds nothing.
//
// A pair thus costs p additions, and a candidate that is not a neighbour costs only its test.
#pragma once

#include "scatter/candidate_batch.hpp"
#include "scatter/kernels.hpp"

namespace spbss {

// Sets one accumulator for each shell of the run.
void sum_narrow_shells(const ShellRun& run, CandidateBatch& batch, const Accumulator* accumulators,
                       Job& job);

} // namespace spbss
