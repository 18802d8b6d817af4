"""The variance parameters, and the shares of the variance that they explain."""
