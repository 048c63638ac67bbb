"""Gaussian field models: covariances, likelihoods, simulation and kriging."""
