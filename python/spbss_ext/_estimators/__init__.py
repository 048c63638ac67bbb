"""The estimators. Each is a choice of matrices for the one pipeline."""
