"""Refinement goes on from the paper's estimate to a maximum likelihood estimate.

A filter L_s turns source s into innovations e = L_s z_s, the standardised errors of predicting each
site from its neighbours. If those are independent with a density exp(-rho_s), the negative
log-likelihood of an unmixing matrix B of n whitened rows is

    sum over s and i of rho_s(e_si) - sum over s of log det L_s - n log |det B|.

It is least where the score psi_s = rho_s' of each source is uncorrelated with every other source
under the same filter:

    g[s, t] = psi_s(L_s z_s)' L_s z_t = 0    for all s != t.

For independent sources that holds on average whatever the filter and the density, so a wrong choice
of either costs efficiency but brings no bias. Start reading at `estimate`.
"""

from .estimate import refined_fit, refined_in_pieces

__all__ = ["refined_fit", "refined_in_pieces"]
