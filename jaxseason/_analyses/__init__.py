"""The verbs. Each checks its input on the host, then calls a compiled kernel."""
