"""What xarray objects say about their `dimensions`, and about the `encoding` of their values."""
