"""Prediction of all variables: separate, krige each source, mix back."""

from .field import FieldModel, load_field
from .fitting import fit_field
from .prediction import Prediction
from .validation import CrossValidation

__all__ = ["CrossValidation", "FieldModel", "Prediction", "fit_field", "load_field"]
