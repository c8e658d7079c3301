"""What moves R0: elasticities, thresholds, timing and global studies."""
