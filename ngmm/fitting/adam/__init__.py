"""The paper's Algorithm 1: Adam on mini-batches of groups, for networks of any kind and size."""

from ngmm.fitting.adam.trainer import train

__all__ = ["train"]
