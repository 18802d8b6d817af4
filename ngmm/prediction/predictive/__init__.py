"""Step 3: the response's distribution, p(y) = E p(y | f + u)."""
