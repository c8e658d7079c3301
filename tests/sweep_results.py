"""Datasets in the shape of a sweep's, which cost no compilation."""

import numpy as np
import xarray as xr

import jaxseason as js


def made_up_sweep(r0=lambda beta, mu: beta / mu, **axes):
    """R0 from a formula, which is flagged wherever that gives NaN."""
    axes = axes or dict(beta=np.linspace(0.1, 0.9, 9), mu=np.linspace(0.2, 0.6, 5))
    dims = tuple(axes)
    values = r0(*np.meshgrid(*axes.values(), indexing="ij")) * np.ones([len(axis) for axis in axes.values()])
    flags = dict(
        flag_values=np.array(list(js.Status), "int8"),
        flag_meanings=" ".join(status.name.lower() for status in js.Status),
    )
    slopes = np.stack([values - 0.5, -values / 3], -1)
    variables = dict(
        r0=(dims, values, dict(long_name="basic reproduction number")),
        error=(dims, values * 1.1e-9),
        status=(dims, np.where(np.isnan(values), js.Status.NO_ORBIT, 0).astype("int8"), flags),
        r0_averaged=(dims, 0.8 * values),
        gradient=((*dims, "wrt"), slopes),
        elasticity=((*dims, "wrt"), slopes / 7),
    )
    attrs = dict(
        format_version=1, kind="sweep", model="made up", parameters='{"a": 1.5, "b": "x,;"}', rtol=1e-6
    )
    result = xr.Dataset(variables, axes | dict(wrt=["beta", "mu"]), attrs)
    result[dims[0]].attrs.update(long_name="contact rate", units="1/day")
    return result


def with_failures(beta, mu):
    return np.where((beta > 0.75) & (mu > 0.45), np.nan, beta / mu)
