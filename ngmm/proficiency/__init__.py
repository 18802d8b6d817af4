"""The latent proficiency model: partial credit items, students and schools."""

from ngmm.proficiency.api import latent
from ngmm.proficiency.results import LatentResults

__all__ = ["LatentResults", "latent"]
