"""Plant outliers in simulated data. They are for testing estimators."""

from spbss_toolkit.planting import plant_global, plant_local

__all__ = ["plant_global", "plant_local"]
