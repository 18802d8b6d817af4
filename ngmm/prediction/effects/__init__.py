"""Step 1: the posterior of each group's effects, gamma."""
