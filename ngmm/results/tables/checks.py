"""The table of `check()`."""

from ngmm.results.display.render import Summary
from ngmm.results.display.report import Report
from ngmm.results.record.doubts import doubt_notes
from ngmm.results.record.fit import Fit


class Checks(Report):
    """A report whose advice is too long for a column, and so prints as notes."""

    def summary(self) -> Summary:
        if "advice" not in self:
            return super().summary()
        marked = self.assign(advice=["see below" * bool(x) for x in self["advice"]])
        notes = [*self.attrs.get("notes", ()), *map(str, filter(None, self["advice"]))]
        return Report.of(marked, self.attrs.get("title", ""), notes).summary()


def check_table(fit: Fit) -> Checks:
    """Return the checks of the residuals."""
    checks = fit.rows.checks
    if checks is None:
        checks = fit.require_rows("check()").checks
    return Checks.of(checks.copy(), "Checks of the residuals", doubt_notes(fit))
