// Predicts rows from their neighbours, for the screening of outliers.
#pragma once

#include "base/dense.hpp"

namespace spbss {

// Sets each row of `out` to the column-wise median of the eight rows of `values` that it lists.
void neighbor_medians(Input values, View<const Id> lists, Output out);

// Sets it to their sum under a row of `weights`, of which further columns are ignored.
void neighbor_sums(Input values, View<const Id> lists, Input weights, Output out);

} // namespace spbss
