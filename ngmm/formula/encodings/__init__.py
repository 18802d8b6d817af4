"""How each kind of term, and the response, becomes an array."""
