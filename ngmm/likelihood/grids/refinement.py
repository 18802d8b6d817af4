"""The loop that gives many integrals ever finer rules, until each is accurate."""

from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor

from ngmm.likelihood.grids.rules import Rule

_FASTEST_CONVERGENCE = 1.5  # one rung of a ladder raises the error to at most this power


def guarded(change: Tensor, previous: Tensor) -> Tensor:
    """A rule's error, from its change on the rule before, and that rule's own change.

    Two rules can agree by chance, so no faster fall is believed than convergence would give.
    """
    return torch.maximum(change, previous.clamp(max=1) ** _FASTEST_CONVERGENCE)


class Refinement:
    """Iterating over it gives each rule in turn, with the tasks that are still unsettled.

    `affords` says whether a rule may be spent on some tasks. `guess` is a first value for each.
    """

    def __init__(
        self,
        rules: Iterable[Rule],
        tasks: Tensor,
        affords: Callable[[Rule, Tensor], bool] = lambda *_: True,
        guess: Tensor | None = None,
    ) -> None:
        self._rules, self._tasks, self._affords = iter(rules), tasks, affords
        self._rule = next(self._rules, None)
        self.change = torch.full((len(tasks),), torch.inf, dtype=torch.float64)
        self._values = (self.change if guess is None else guess)[:, None]

    def __iter__(self) -> Iterator[tuple[Rule, Tensor]]:
        while self._rule is not None and len(self._tasks):
            yield self._rule, self._tasks

    def error(self, *values: Tensor) -> Tensor:
        """Each task's error under this rule, by the largest change in any of its values."""
        found, previous = torch.column_stack(values), self.change
        self.change, self._values = (found - self._values).abs().amax(dim=1), found
        return guarded(self.change, previous)

    def settle(self, rough: Tensor) -> Tensor:
        """Send the rough tasks on to the next rule, if there is one. Says which tasks are done."""
        self._rule, self._tasks = (
            next(self._rules, None) if rough.any() else None,
            self._tasks[rough],
        )
        self.change, self._values = self.change[rough], self._values[rough]
        if self._rule is not None and not self._affords(self._rule, self._tasks):
            self._rule = None
        return ~rough | (self._rule is None)
