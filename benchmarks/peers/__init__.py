"""Other ways to the same R0, each as a competent user would write it.

Each module has `SETTINGS`, from the cheapest to the most accurate, and `solver(case, setting)`. That returns
a function from the parameters, some of them arrays with an entry for each point, to R0 at those points.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

Solver = Callable[[dict[str, Any]], np.ndarray]


class UnavailableError(Exception):
    """This peer cannot run here, or cannot run this case."""
