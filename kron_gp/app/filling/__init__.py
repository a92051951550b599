"""`fill`: the model that it chooses for an xarray object, its calibration, and its scoring against baselines."""
