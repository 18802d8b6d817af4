"""Fit counts of ovarian follicles as a neural mixed model, and compare it with its GLMM."""

from pathlib import Path

import ngmm


def main() -> None:
    mares = ngmm.datasets.load("ovary")
    fit = ngmm.glmm("follicles ~ nn(time) + (1 | mare)", mares, family=ngmm.Poisson())
    print(fit.summary(), end="\n\n")
    print(ngmm.compare(fit.linear(), fit, names=["GLMM", "neural"]), end="\n\n")

    picture = Path("output", "ovary_effects.png")
    picture.parent.mkdir(exist_ok=True)
    fit.plot_effects().savefig(picture, dpi=150)
    print(f"The curve that the network learnt is drawn in {picture}.")


if __name__ == "__main__":
    main()
