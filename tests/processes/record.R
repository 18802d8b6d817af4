# Records mmrm's and nlme's fits of the bundled data, for test_residuals_against_r.py.
# From the repository's root: Rscript tests/processes/record.R
library(mmrm)
library(nlme)
read <- function(name) read.csv(sprintf("ngmm/datasets/%s.csv.gz", name), stringsAsFactors = TRUE)
trial <- read("depression")
milk <- read("milk")

of_mmrm <- function(residual) {
  formula <- as.formula(paste("change ~ baseline + therapy * visit +", residual))
  plain <- mmrm(formula, trial)
  adjusted <- mmrm(formula, trial, method = "Kenward-Roger", vcov = "Kenward-Roger-Linear")
  interaction <- diag(9)[7:9, ]
  tests <- function(fit) {
    table <- unname(coef(summary(fit)))
    joint <- df_md(fit, interaction)
    list(se = table[, 2], df = table[, 3], f = joint$f_stat, den_df = joint$denom_df)
  }
  covariance <- VarCorr(plain)
  list(
    llf = as.numeric(logLik(plain)), params = unname(coef(plain)),
    covariance = unname(unlist(lapply(if (is.list(covariance)) covariance else list(covariance), c))),
    model = tests(plain), `kenward-roger` = tests(adjusted)
  )
}
kinds <- c("us", "cs", "csh", "toep", "toeph", "ar1", "ar1h")
residuals <- c(paste0(kinds, "(visit | patient)"), paste0(c("us", "ar1"), "(visit | therapy/patient)"))

of_nlme <- function(fit, parameter) {
  table <- unname(coef(summary(fit)))
  value <- unname(coef(fit$modelStruct$corStruct, unconstrained = FALSE))
  list(llf = as.numeric(logLik(fit)), params = table[, 1], se = table[, 2], sd = fit$sigma,
       value = parameter(value))
}
mean <- protein ~ Diet + Time
serial <- list(
  ar1 = of_nlme(gls(mean, milk, corAR1(form = ~ Time | Cow), varIdent(form = ~ 1 | Diet)), identity),
  ou = of_nlme(
    lme(protein ~ Diet + Time, milk, ~ 0 + Time | Cow, corCAR1(form = ~ Time | Cow)),
    function(rho) -1 / log(rho)
  ),
  nugget = of_nlme(
    gls(mean, milk, corExp(form = ~ Time | Cow, nugget = TRUE)), function(both) both[1]
  )
)
found <- list(
  versions = sapply(c("mmrm", "nlme"), function(x) format(packageVersion(x)), simplify = FALSE),
  mmrm = sapply(residuals, of_mmrm, simplify = FALSE), nlme = serial
)
jsonlite::write_json(found, "tests/processes/recorded.json", auto_unbox = TRUE, digits = I(8), pretty = TRUE)
