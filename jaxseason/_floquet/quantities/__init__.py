"""Values and their gradients on one mesh, along a known orbit."""
