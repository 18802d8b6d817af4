"""What the effects of each factor are drawn from. Nothing here knows the response."""
