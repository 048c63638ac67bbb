// Rotates loadings so that each variable follows few factors (Kaiser, 1958).
#pragma once

#include "base/dense.hpp"

namespace spbss {

// Writes the orthogonal matrix R for which the columns of loadings R' have the greatest summed
// variance of their squares, once each row is scaled to length 1. Rows of zeros stay so.
void varimax(Input loadings, Output rotation, Job& job);

} // namespace spbss
