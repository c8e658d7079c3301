"""The numerics of R0, in pure JAX. Arrays carry the batch of points, the *lanes*, as their last axis."""
