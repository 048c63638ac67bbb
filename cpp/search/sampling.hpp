// Estimates what surrounds a typical site, from which Python chooses kernels and foresees their
// cost.
//
// The sample is systematic: evenly spaced positions in the spatial sort. It therefore follows the
// density of the sites and needs no random numbers. Only sites of the same segment count as
// neighbours.
#pragma once

#include "search/site_index.hpp"

namespace spbss {

// Returns the mean number of sites within `reach` of a sample of them. Coincident sites that fill a
// leaf count once, since they cost strips as much as one does. Other methods pay for `each_copy`.
double mean_neighbors(const SiteIndex& index, double reach, bool each_copy, Size n_samples,
                      Job& job);

// Writes a row for each rank, with the distance from each sample site to its other location of that
// rank. The nearest has the rank 0. Locations within `tolerance` are the same, and the distance to
// a missing one is infinite.
void sample_distances(const SiteIndex& index, double tolerance, const std::vector<Size>& ranks,
                      Output distances, Job& job);

} // namespace spbss
