// Cuts a set of points into compact parts of equal size.
#pragma once

#include "base/dense.hpp"

namespace spbss {

// Writes the number of each row's part. A set that is to give k parts is cut across its longest
// side, into sets that give k / 2 and the rest. Points that tie on that side are ordered by the
// sides that were cut before it, the latest first, and then by their rows.
void compact_parts(Input points, Size count, std::int64_t* labels, Job& job);

} // namespace spbss
