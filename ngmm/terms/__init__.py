"""From a design and parameters to the fixed part and the loadings of each row."""
