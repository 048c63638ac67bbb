// Estimates what surrounds a typical site, from which Python chooses kernels and foresees their
// cost.
//
// The sample is systematic: evenly spaced positions in the spatial sort. It therefore follows the
// density of the sites and needs no random numbers. Only sites of the same segment count as
// neighbours.
#pragma once

#include "search/site_index.hpp"

namespace spbss {

// Returns the mean number of sites within `reach`. Coincident sites that fill a leaf count once,
// since they cost a shell as much as one. A weighted kernel pays for `each_copy`.
double mean_neighbors(const SiteIndex& index, double reach, bool each_copy, Job& job);

// Writes, for each sample site, the distances to the nearest other locations, in order. Locations
// within `tolerance` are the same; missing ones are infinite.
void sample_distances(const SiteIndex& index, double tolerance, Output distances, Job& job);

} // namespace spbss
