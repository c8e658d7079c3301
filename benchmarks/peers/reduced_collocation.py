"""Collocation with the eigenvalue problem cut down to the compartments that receive new infections."""

import functools

from benchmarks.peers import collocation

SETTINGS = collocation.SETTINGS
solver = functools.partial(collocation.solver, reduced=True)
