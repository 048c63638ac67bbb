"""Prediction of all variables: separate, krige each source, mix back."""
