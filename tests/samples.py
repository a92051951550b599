"""Small gappy xarray objects with a known truth."""

import numpy as np
import pandas as pd
import xarray as xr


def records(sites=12, steps=72, seed=0):
    """Monthly station records in kelvin, and their noise-free values."""
    source = np.random.default_rng(seed)
    lon, lat, months = 178 + 4 * source.random(sites), 40 + 3 * source.random(sites), np.arange(steps)
    weather = source.standard_normal((2, steps))
    truth = 280 + (lat - 41)[:, None] * (3 + weather[0] / 2) + 8 * np.cos(months * np.pi / 6) + 2 * weather[1]
    coords = {
        "station": [f"{number:03d}" for number in range(sites)],
        "time": pd.date_range("2001-01-01", periods=steps, freq="MS"),
        "lon": ("station", (lon + 180) % 360 - 180),
        "lat": ("station", lat),
    }
    truth = xr.DataArray(truth, coords, ("station", "time"), "temp", {"units": "K", "long_name": "temperature"})
    noisy = truth.copy(data=truth.values + 0.2 * source.standard_normal(truth.shape))
    return noisy.where(source.random(truth.shape) > 0.25), truth


def field(shape=(30, 26, 12)):
    """A smooth field on descending latitudes and on longitudes past 360."""
    source = np.random.default_rng(0)
    lat, lon, time = np.linspace(60, 30, shape[0]), np.linspace(345, 375, shape[1]), np.arange(shape[2])
    values = np.sin(lat[:, None, None] / 6 + time / 3) * np.cos(lon[:, None] / 7 - time / 4)
    coords = {"j": ("j", lat, {"units": "degrees_north"}), "i": ("i", lon, {"standard_name": "longitude"}), "k": time}
    truth = xr.DataArray(values, coords, ("j", "i", "k"), "height")
    return (truth + 0.02 * source.standard_normal(shape)).where(source.random(shape) > 0.3), truth


def streaks(size):
    """A draw whose correlation reaches ten times as far along the diagonal as across it."""
    rows, columns = np.indices((size, size)).reshape(2, -1)
    x = np.stack([(rows + columns) / 30, (rows - columns) / 3], 1) / 2**0.5
    r = 3**0.5 * np.linalg.norm(x[:, None] - x, axis=2)
    root = np.linalg.cholesky((1 + r) * np.exp(-r) + 1e-9 * np.eye(size**2))
    return (root @ np.random.default_rng(0).standard_normal(size**2)).reshape(size, size)


def error(result, truth, where=True):
    return float(((result - truth).where(where) ** 2).mean() ** 0.5)
