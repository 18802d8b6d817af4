"""The experiments of the paper that describes the method, with its baselines."""
