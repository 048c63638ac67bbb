// Declares the look at each column from which the screen for artefacts starts (see artefacts.py).
//
// It runs before every fit, so it must cost next to nothing. It therefore sorts nothing, and reads
// all its measures from a histogram of a sample of the rows, which includes the column's extremes.
#pragma once

#include "base/dense.hpp"

namespace spbss {

// A Split is the best division of a column into its low and its high values, by Otsu's criterion.
struct Split {
    double cut;      // the value that divides them
    double share;    // of the column's variance that lies between the two groups
    double distance; // between their medians
    double width;    // of the larger group, from its 5% point to its 95% point
    double between;  // the share of the rows in the middle third of that distance
    bool spiked; // whether two or more bins hold the share `spike`, and twice as much as the rest
};

// Splits each column, and passes over any NaN. With `logarithms`, a column that has no negative
// value is judged by its logarithm, and so are the distance and the width.
std::vector<Split> split_columns(Stored x, Size n_sampled, bool logarithms, double spike, Job& job);

} // namespace spbss
