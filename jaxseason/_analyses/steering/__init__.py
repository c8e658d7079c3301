"""The parts of `js.optimal_control` and `js.compare_strategies`."""
