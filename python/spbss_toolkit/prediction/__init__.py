"""Prediction of all variables: separate, krige each source, mix back.

`fit_field` turns its input into `TrainingData`. The `builder` fits `LatentFields` to that, with
help from `gaps`, `ties` and `covariates`, and the `FieldModel` of `field` stores them. To predict,
the model kriges the fields, and `back_transform` gives their `distribution` in the user's units,
given what is `known` at the targets. `composition` holds what differs for parts of a whole, and
`plausibility` warns of results that cannot be right.
"""

from .distribution import Prediction
from .field import FieldModel, load_field
from .fit_field import fit_field
from .validation import CrossValidation

__all__ = ["CrossValidation", "FieldModel", "Prediction", "fit_field", "load_field"]
