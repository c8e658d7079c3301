"""R0 and the growth rate of models with delays, by collocation.

At its threshold a delayed linear system has a periodic solution. So the numerics carry a stretch of history
round the period until it repeats. The kernels are laps; NumPy makes every decision between them.
"""
