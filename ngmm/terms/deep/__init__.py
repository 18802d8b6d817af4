"""Networks that are trained apart from the linear terms, by Adam."""
