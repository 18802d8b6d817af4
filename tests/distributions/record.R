# Writes recorded.json. Run from the project's root: Rscript tests/distributions/record.R
suppressPackageStartupMessages({library(glmmTMB); library(ordinal)})
load_data <- function(name) read.csv(sprintf("ngmm/datasets/%s.csv.gz", name))

by_tmb <- function(name, data, formula, family, theirs, parts = list()) {
  zero <- c(parts$zero_inflation, parts$hurdle, "~ 0")[1]
  model <- glmmTMB(as.formula(formula), load_data(data), theirs, ziformula = as.formula(zero),
                   dispformula = as.formula(c(parts$dispersion, "~ 1")[1]))
  list(name = name, data = data, formula = formula, family = family, parts = parts,
       llf = -model$fit$objective, params = I(unname(fixef(model)$cond)),
       bse = I(unname(sqrt(diag(vcov(model)$cond)))), further = I(unname(fixef(model)$zi)))
}

seizures <- "y ~ lbase + lage + (1 | subject)"
grades <- transform(load_data("epilepsy"), grade = ordered((y > 2) + (y > 5) + (y > 12)))
cumulative <- clmm(grade ~ lbase + lage + (1 | subject), data = transform(grades, subject = factor(subject)),
                   control = clmm.control(gradTol = 1e-10))
records <- list(
  by_tmb("inflated", "epilepsy", seizures, "nbinom1", nbinom1, list(zero_inflation = "~ lbase")),
  by_tmb("hurdle", "grouseticks", "TICKS ~ YEAR + (1 | BROOD)", "poisson", truncated_poisson,
         list(hurdle = "~ YEAR + (1 | LOCATION)")),
  by_tmb("tweedie", "epilepsy", "sqrt(y) + 0.3 * y ~ lbase + (1 | subject)", "tweedie", tweedie),
  by_tmb("beta", "sleepstudy", "Reaction / 500 ~ Days + (1 | Subject)", "beta", beta_family,
         list(dispersion = "~ Days")),
  by_tmb("beta-binomial", "epilepsy", "cbind(y, 110 - y) ~ lbase + (1 | subject)", "beta_binomial",
         betabinomial),
  list(name = "ordinal", data = "epilepsy", family = "ordinal", parts = list(),
       formula = "1 * (y > 2) + 1 * (y > 5) + 1 * (y > 12) ~ lbase + lage + (1 | subject)",
       llf = cumulative$logLik, params = unname(cumulative$beta),
       bse = unname(sqrt(diag(vcov(cumulative)))[4:5]), further = unname(cumulative$alpha))
)
writeLines(jsonlite::toJSON(records, auto_unbox = TRUE, digits = 8, pretty = TRUE),
           "tests/distributions/recorded.json")
