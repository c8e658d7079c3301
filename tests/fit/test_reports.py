"""The intervals that reported cases cover."""

import numpy as np
import pandas as pd
import pytest

from jaxseason._fit.reports import read_reports


@pytest.mark.parametrize(
    ("ends", "lengths"),
    [
        (["2021-03-01", "2021-03-11", "2021-03-21", "2021-04-01"], [8, 10, 10, 11]),
        (["2021-01-01", "2021-01-08", "2021-01-15", "2021-01-22"], [7, 7, 7, 7]),
        (["2020-12-23", "2021-01-01", "2021-01-08", "2021-01-15", "2021-01-22"], [7, 9, 7, 7, 7]),
    ],
    ids=["ten days", "weeks", "weeks from 1 January"],
)
def test_the_first_interval_has_its_own_length(ends, lengths):
    reports = read_reports(pd.Series(1.0, pd.to_datetime(ends)), "day", None, None)
    assert np.diff(reports.edges).tolist() == lengths
