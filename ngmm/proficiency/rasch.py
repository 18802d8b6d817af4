"""The partial credit model: P(y = c | theta) is proportional to exp(sum to c of theta - delta_m).

A student's likelihood in a domain is a constant times exp(total * theta) / Z(theta), where Z
depends only on the form: the set of items answered. Rows with the same form and total are of one
kind, and share every integral. Row `student * domains + domain` is one student in one domain.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ngmm.proficiency.items import Items
from ngmm.proficiency.responses import NOT_GIVEN

_EVERY = slice(None)


class Answers:
    """Scores, sorted into forms and kinds."""

    def __init__(self, items: Items, scores: np.ndarray) -> None:
        self.scores, given = scores, scores != NOT_GIVEN
        in_domain = items.domain == np.arange(len(items.domains))[:, None]  # (domains, items)
        packed = np.packbits(given, axis=1)[:, None] & np.packbits(in_domain, axis=1)
        packed = np.ascontiguousarray(packed.reshape(-1, packed.shape[2]))
        keys = packed.view(f"V{packed.shape[1]}")[:, 0]
        _, first, form = np.unique(keys, return_index=True, return_inverse=True)
        forms = np.unpackbits(packed[first], axis=1, count=len(items.names))
        total = np.column_stack([scores[:, m].clip(min=0).sum(axis=1) for m in in_domain]).ravel()
        base = int(total.max()) + 1
        kinds, kind = np.unique(form * base + total, return_inverse=True)
        self.forms = torch.from_numpy(forms).double()  # (forms, items)
        self.kind = torch.from_numpy(kind)  # (rows,)
        self.form = torch.from_numpy(kinds // base)  # (kinds,)
        self.total = torch.from_numpy(kinds % base).double()  # (kinds,)
        self.answered = forms.sum(axis=1, dtype=np.int64)[form]  # (rows,) how many items
        self.possible = (forms @ items.steps)[form]  # (rows,) the highest total


class Rasch:
    """The likelihood of some answers as a function of theta, at one set of difficulties."""

    def __init__(self, items: Items, answers: Answers) -> None:
        self.items, self.answers = items, answers
        known = items.difficulties[items.exists]
        self.easiest, self.hardest = float(known.min()), float(known.max())
        steps = np.where(items.exists, items.difficulties, np.inf)
        self._costs = torch.from_numpy(np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0))))
        self._values = torch.arange(self._costs.shape[1], dtype=torch.float64)[:, None, None]

    @cached_property
    def constant(self) -> Tensor:
        """(rows,) the part of the log-likelihood that is free of theta."""
        scores, items = self.answers.scores, self.items
        costs = self._costs.numpy()[np.arange(len(items.names)), scores.clip(min=0)]
        sums = [costs[:, items.domain == d].sum(axis=1) for d in range(len(items.domains))]
        return -torch.from_numpy(np.column_stack(sums).ravel())

    @cached_property
    def sharpness(self) -> float:
        """The most information in any form, plus enough to resolve a single item's curve."""
        count = int(10 * (self.hardest - self.easiest)) + 2
        theta = torch.linspace(self.easiest, self.hardest, count, dtype=torch.float64)
        *_, variance = self._cumulants(theta, _EVERY)
        information = self.answers.forms @ variance
        return float(information.max()) + float(self.items.steps.max()) ** 2

    def probabilities(self, theta: Tensor, items: Tensor | slice = _EVERY) -> Tensor:
        """(scores, items, points)."""
        return self._logits(theta, items).softmax(dim=0)

    def reach(self, theta: Tensor, items: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
        """(points, steps) the chance of passing each of these steps, and its slope in theta."""
        chance = self.probabilities(theta, items)
        surplus = self._values - (chance * self._values).sum(dim=0)
        chance *= self._values > steps[:, None]
        return chance.sum(dim=0).T, (chance * surplus).sum(dim=0).T

    def loglik(self, kinds: Tensor, theta: Tensor, order: int = 0) -> list[Tensor]:
        """(kinds, points) less the constant, then its first `order` derivatives."""
        forms, form = self.answers.form[kinds].unique(return_inverse=True)
        given, total = self.answers.forms[forms], self.answers.total[kinds, None]
        used = given.any(dim=0)
        linear: list[Tensor | float] = [total * theta, total, 0.0]
        parts = zip(linear[: order + 1], self._cumulants(theta, used), strict=False)
        return [own - (given[:, used] @ cumulant)[form] for own, cumulant in parts]

    def _logits(self, theta: Tensor, items: Tensor | slice) -> Tensor:
        return self._values * theta - self._costs[items].T[..., None]

    def _cumulants(self, theta: Tensor, items: Tensor | slice) -> Iterator[Tensor]:
        """(items, points) log Z, then the mean and the variance of the score."""
        logits = self._logits(theta, items)
        yield (normaliser := logits.logsumexp(dim=0))
        chance = (logits - normaliser).exp()
        yield (mean := (chance * self._values).sum(dim=0))
        yield (chance * (self._values - mean).square()).sum(dim=0)
