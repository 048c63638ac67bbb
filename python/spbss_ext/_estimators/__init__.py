"""Estimators beyond the paper's. Each is a choice of matrices for the one pipeline."""
