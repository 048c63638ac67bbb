"""Gaussian field models: covariances, likelihoods, simulation and kriging.

- The model: `matern`, its `anisotropy`, and `covariances`, the form in which the core takes it.
- The sites: `neighbors`, `repeats` and `lines`; `training` joins them with their values.
- Estimation: `model_fitter` maximises the `likelihood` in the approximation of `vecchia` by Fisher
  `scoring`. `gapped` does the same job for variables with gaps. `variograms` are for plots.
- What estimation leaves uncertain: `averaging` for the models of a small survey, `regression` for
  a mean that follows covariates, and `gibbs` for censored values.
- Prediction: `kriging`, its public function in `ordinary`, `cokriging` near gaps, and `simulation`.
"""

from .matern import Matern
from .ordinary import ordinary_kriging
from .simulation import simulate

__all__ = ["Matern", "ordinary_kriging", "simulate"]
