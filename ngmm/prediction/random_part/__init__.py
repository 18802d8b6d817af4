"""Step 2: the distribution of a row's random part, u = loadings . gamma."""
