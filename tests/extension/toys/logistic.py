"""A toy family: errors with a logistic density."""

import math

import numpy as np
import scipy.stats
import torch

from ngmm.families.base import Family


class Logistic(Family):
    name, support, default_link = "logistic", "real", "identity"

    def log_kernel(self, y, eta, dispersion):
        z = (y - self.link.mean(eta)) / dispersion.sqrt()
        return torch.nn.functional.logsigmoid(z) + torch.nn.functional.logsigmoid(-z)

    def log_constant(self, y, weight, dispersion):
        return -0.5 * weight * dispersion.log()

    def variance(self, mean, dispersion):
        return torch.ones_like(mean) * dispersion * math.pi**2 / 3

    def distribution(self, mean, weight, dispersion):
        return scipy.stats.logistic(mean, np.sqrt(dispersion))
