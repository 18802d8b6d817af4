"""The rows on which candidates are compared, and what is measured on them."""

from dataclasses import replace

import numpy as np
import torch

from ngmm.fitting.gauss_newton.candidate import CandidateModel, network_places
from ngmm.fitting.gauss_newton.clusters import clusters
from ngmm.fitting.gauss_newton.jackknife import Jackknife
from ngmm.fitting.gauss_newton.objectives import Scored
from ngmm.fitting.gauss_newton.scope import network_specs
from ngmm.fitting.gauss_newton.stacking import Stacking
from ngmm.fitting.gauss_newton.working import WorkingModel
from ngmm.fitting.objectives.objective import Evaluation, Likelihood
from ngmm.fitting.source import LocalSource, Source
from ngmm.fitting.subsample import subsample
from ngmm.formula.design import Design
from ngmm.likelihood.methods import Method

# The fewest rows to search on; and otherwise the second over the number of inputs, since a step's
# work grows with both. A table that is not half as large again is searched whole.
_SEARCH_ROWS = (10_000, 150_000)


class Sample:
    """All of a small table, and whole groups of a large one. `start` is any candidate."""

    def __init__(self, whole: Source, method: Method, seed: int, start: CandidateModel) -> None:
        inputs = sum(len(s.numeric) + len(s.categorical) for s in network_specs(whole.layout))
        rows = max(_SEARCH_ROWS[0], _SEARCH_ROWS[1] // max(inputs, 2))
        self.whole, self.method, self.design = whole, method, whole.sample
        self.is_part = not whole.is_local or len(whole.sample) > 1.5 * rows
        if self.is_part:
            self.design = subsample(whole.sample, rows, seed)
        self.source = LocalSource(whole.layout, self.design)
        working, prepared = self.working(start, self.design), start.model.prepare(self.design)
        x = torch.cat([prepared.prepared[k][0] for k in network_places(start.model)], dim=1)
        residuals = working.scores[0] / working.curvature[:, 0, 0].sqrt().clamp(min=1e-100)
        self.clusters = clusters(self.design, whole.layout, x.numpy(), residuals.numpy())

    def downweight(self, weights: np.ndarray) -> None:
        """Weight the rows that candidates are trained on. They are still judged on all alike."""
        design = replace(self.design, count=self.design.count * weights)
        self.source = LocalSource(self.source.layout, design)

    def working(self, candidate: CandidateModel, design: Design) -> WorkingModel:
        return WorkingModel(Likelihood(candidate.model, design, self.method), candidate.params)

    def stacking(self, glmm: CandidateModel) -> Stacking:
        return Stacking(self.working(glmm, self.design).loglik, self.clusters)

    def jackknife(self, candidate: CandidateModel, found: Evaluation | None = None) -> Jackknife:
        """Of a candidate that was trained on `source`, where `found` is its last evaluation."""
        if isinstance(found, Scored):
            return Jackknife(candidate, found.working, self.clusters, 1.0)
        return Jackknife(candidate, self.working(candidate, self.source.sample), self.clusters, 1.0)

    def jackknife_whole(
        self, candidate: CandidateModel, found: Evaluation | None = None
    ) -> Jackknife:
        """Of a candidate that was trained on all rows."""
        growth = self.whole.nobs / float(self.design.count.sum())
        return Jackknife(candidate, self.working(candidate, self.design), self.clusters, growth)
