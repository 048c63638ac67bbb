"""Prediction of all variables: separate, krige each source, mix back.

`fitting` makes the `FieldModel` of `field`, by way of `estimation`. That has help from `partial`
for gaps, `ties` for censored values and `covariates` for a drift. To predict, the model kriges its
`LatentFields`, and `back_transform` turns those into a `Prediction` in the user's units, given what
is `known` at the targets. `composition` holds what differs for parts of a whole, and `checks` the
warnings about results.
"""

from .field import FieldModel, load_field
from .fitting import fit_field
from .prediction import Prediction
from .validation import CrossValidation

__all__ = ["CrossValidation", "FieldModel", "Prediction", "fit_field", "load_field"]
