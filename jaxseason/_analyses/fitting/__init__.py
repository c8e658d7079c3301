"""The parts of `js.fit`."""
