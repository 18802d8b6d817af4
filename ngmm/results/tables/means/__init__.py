"""Estimated marginal means, their slopes and their contrasts, with emmeans' meanings."""
