"""A small xarray ensemble and a DataFrame of observations, for the Python API."""

import numpy as np
import pandas as pd
import xarray as xr

LOCAL = {"horizontal_km": 2500, "vertical": 1.0}


def dataset(members=5):
    """t on pressure levels, u between its columns, and sst with an island."""
    rng = np.random.default_rng(0)
    lon, lat = np.arange(0, 80, 10.0), np.arange(10, 70, 10.0)
    sst = rng.normal(290, 1, (members, 6, 8))
    sst[:, 2:4, 3] = np.nan
    t = rng.normal(280, 1, (members, 3, 6, 8)).astype("f4")
    return xr.Dataset(
        {
            "t": (("member", "level", "lat", "lon"), t, {"units": "K"}),
            "u": (("lon_u", "member", "lat"), rng.normal(5, 1, (9, members, 6))),
            "sst": (("member", "lat", "lon"), sst, {"units": "K"}),
            "orography": (("lat", "lon"), rng.uniform(0, 900, (6, 8))),
        },
        {
            "lon": lon,
            "lon_u": np.arange(-5, 80, 10.0),
            "lat": lat,
            "level": ("level", [900.0, 700, 400], {"units": "hPa"}),
            "time": np.datetime64("2020-03-01T06", "ns"),
            "member": [f"run {member}" for member in range(members)],
        },
        {"title": "a sample"},
    )


def frame(count=30):
    rng = np.random.default_rng(1)
    variable = rng.choice(["t", "u", "sst"], count)
    value = np.select([variable == "t", variable == "u"], [280, 5], 290) + rng.normal(0, 1, count)
    return pd.DataFrame(
        {
            "variable": variable,
            "lon": rng.uniform(-3, 72, count),
            "lat": rng.uniform(10, 60, count),
            "level": rng.uniform(400, 900, count),
            "value": value,
            "error": 0.5,
        }
    )


def same_bits(ours, theirs):
    return (ours.dtype, ours.shape) == (theirs.dtype, theirs.shape) and (
        np.asarray(ours).tobytes() == np.asarray(theirs).tobytes()
    )
