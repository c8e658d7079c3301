"""The verbs of R0 (`r0`, `sweep`, `check`, `disease_free`), and the points that they take."""
