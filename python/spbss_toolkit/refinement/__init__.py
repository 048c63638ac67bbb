"""Refinement: from the paper's estimate to a likelihood estimate.

A filter turns each source into innovations, the errors of predicting a site from its neighbours.
Given a law for those, the likelihood is greatest where each source's score is uncorrelated with
the other sources under the same filter. For independent sources that holds on average whatever
the filter and the law, so a wrong choice costs efficiency but brings no bias.
"""

from .estimate import refined_fit

__all__ = ["refined_fit"]
