"""A model traced into a jaxpr, and the passes that read or rewrite that code."""
