"""What is asked, the one loop over meshes, the rule that accepts a value, and the corrector."""
