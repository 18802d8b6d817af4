"""Fit a survey of contraceptive use as a GLMM and as a neural mixed model, and compare them."""

from pathlib import Path

import ngmm


def main() -> None:
    women = ngmm.datasets.load("contraception")
    glmm = ngmm.glmm("use ~ urban + age + livch + (1 | district)", women, family="binomial")
    print(glmm.summary(), end="\n\n")

    neural = ngmm.glmm("use ~ urban + nn(age, livch) + (1 | district)", women, family="binomial")
    print(neural.summary(), end="\n\n")

    picture = Path("output", "contraception_effects.png")
    picture.parent.mkdir(exist_ok=True)
    neural.plot_effects(["age", ("age", "livch")]).savefig(picture, dpi=150)
    print(f"The effects that the network learnt are drawn in {picture}.", end="\n\n")

    print(ngmm.compare(glmm, neural, names=["GLMM", "neural"]))


if __name__ == "__main__":
    main()
