"""What `summary()` says."""
