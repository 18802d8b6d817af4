"""For each fault that `check()` finds, the calls that would mend it in this very model."""

from dataclasses import dataclass, replace

from ngmm.families.arguments import MAIN
from ngmm.families.lookup import FAMILIES, spelling
from ngmm.fitting.estimate import Settings
from ngmm.fitting.learned.scope import refuse
from ngmm.formula.language.scanner import quote
from ngmm.terms.model import Model


@dataclass(frozen=True)
class Remedies:
    """Each method lists calls of `fit.update`, best first. There may be none."""

    model: Model
    settings: Settings
    formulas: dict[str, str]  # the further ones, by their arguments
    can_cluster: bool
    can_be_ordinal: bool

    @property
    def is_bare(self) -> bool:
        """Whether the family has no dispersion to absorb extra variance."""
        return bool(self.model.family.overdispersed_family)

    def overdispersion(self, inputs: dict[str, bool]) -> list[str]:
        if freed := self._with_dispersion():
            return [self._refit(freed)]
        return self.unequal_variance(inputs)

    def underdispersion(self) -> list[str]:
        return [*self.robust(), *[self._refit("family='ordinal'")] * self.can_be_ordinal]

    def zeros(self, too_many: bool) -> list[str]:
        """A hurdle fits any share of zeros, and zero inflation only a surplus."""
        if "hurdle" in self.formulas:
            return []
        if formula := self.formulas.get("zero_inflation"):
            return [self._refit("zero_inflation=None", f"hurdle={formula!r}")]
        return [*[self._refit("zero_inflation='~ 1'")] * too_many, self._refit("hurdle='~ 1'")]

    def tails(self) -> list[str]:
        other = self.model.family.heavier_family
        return [self._refit(self._family(other))] if other else []

    def unequal_variance(self, inputs: dict[str, bool]) -> list[str]:
        """`inputs` are those that the variance may follow, and whether each has but few values."""
        model, freed = self.model, self._with_dispersion()
        curved = {
            x for spec in model.layout.networks if spec.part == "dispersion" for x in spec.columns
        }
        old = self.formulas.get("dispersion", "~ 1").strip()
        lines = model.layout.part("dispersion").fixed_columns if "dispersion" in model.parts else ()
        factors = [x for x, few in inputs.items() if few and x not in curved and (x,) not in lines]
        numbers = [x for x, few in inputs.items() if not few and x not in curved]
        terms = [*map(quote, factors), *[f"nn({', '.join(map(quote, numbers))})"] * bool(numbers)]
        if not terms or not (freed or model.family.fixed_dispersion is None):
            return []
        formula = " + ".join([old, *terms]).replace("~ 1 + ", "~ ", 1)
        return [self._refit(*filter(None, [freed, f"dispersion={formula!r}"]))]

    def robust(self) -> list[str]:
        is_new = self.can_cluster and self.settings.cov_type != "cluster"
        return ["fit.update(cov_type='cluster')"] * (is_new and not self.model.layout.learned)

    def serial(self, term: str) -> list[str]:
        """`term` is a process in time, such as `ar1(t | g)`."""
        model, layout = self.model, self.model.layout
        if layout.processes:
            return []
        is_plain = not set(layout.arguments) - {"dispersion"} and not layout.learned
        is_plain &= all(spec.part == MAIN for spec in layout.random)
        residual = [f"fit.update(residual={term!r})"] * (model.family._quadratic and is_plain)
        return [*residual, self.added(term, is_process=True)]

    def serial_words(self, within: str) -> str:
        """Return that advice in words, for a model whose column of time is not known."""
        if self.model.layout.processes:
            return "try a different correlation structure in the process or in residual="
        residual = f", or residual='ar1(time{within})'" * self.model.family._quadratic
        return f"a process such as ar1(time{within}){residual}"

    def added(self, term: str, is_process: bool = False) -> str:
        """Return the call that adds a term. A process cannot stand beside learnt effects."""
        normal = dict.fromkeys(self.model.layout.learned if is_process else (), "normal")
        return f"fit.update({f'. ~ . + {term}'!r}{f', random={normal}' * bool(normal)})"

    def learned(self, factor: str) -> list[str]:
        """It is offered only where it would be exact."""
        settings = replace(self.settings, reml=False, cov_type="model")
        try:
            refuse(replace(self.model.layout, learned=(factor,)), settings)
        except ValueError:
            return []
        robust = ["cov_type='model'"] * (self.settings.cov_type == "cluster")
        return [self._refit(f"random={{{factor!r}: 'learned'}}", *robust)]

    def _with_dispersion(self) -> str:
        """The argument for a family whose dispersion is estimated, if this one's is not."""
        family = self.model.family
        name = family.overdispersed_family or family.name
        return self._family(name) if family.fixed_dispersion and name in FAMILIES else ""

    def _family(self, name: str) -> str:
        """It keeps a link that the user chose, where the other family takes it."""
        return f"family={spelling(name, self.model.family.link.name)}"

    def _refit(self, *changes: str) -> str:
        """REML is for linear Gaussian models alone, and every such change leaves them."""
        undone = ["reml=False"] * self.settings.reml
        undone += ["cov_type='model'"] * (self.settings.cov_type == "kenward-roger")
        return f"fit.update({', '.join([*changes, *undone])})"


def advised(calls: list[str], otherwise: str) -> str:
    return f"Try {' or '.join(calls)}." if calls else otherwise
