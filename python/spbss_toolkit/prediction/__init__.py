"""Prediction of all variables: separate, krige each source, mix back.

`fit_field` turns its input into `Samples`, of which the `builder` makes `LatentFields`, with help
from `gaps`, `ties` and `covariates`. The `FieldModel` of `field` stores them. To predict it kriges
them, and `back_transform` gives their `distribution` in the user's units, given what is `known` at
the targets. `composition` holds what differs for parts of a whole, and `checks` the warnings.
"""

from .distribution import Prediction
from .field import FieldModel, load_field
from .fit_field import fit_field
from .validation import CrossValidation

__all__ = ["CrossValidation", "FieldModel", "Prediction", "fit_field", "load_field"]
