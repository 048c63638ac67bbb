"""Prediction of all variables: separate, krige each source, mix back.

`fitting` makes the `FieldModel` of `field`, with the help of `partial` if there are gaps. To
predict, the model kriges its `LatentFields`, and `back_transform` turns those into a `Prediction`
in the user's units. `composition` holds what differs for parts of a whole.
"""

from .field import FieldModel, load_field
from .fitting import fit_field
from .prediction import Prediction
from .validation import CrossValidation

__all__ = ["CrossValidation", "FieldModel", "Prediction", "fit_field", "load_field"]
