"""The likelihood and the restricted likelihood, as functions of the parameters."""
