"""What the verbs that integrate the full system share."""
