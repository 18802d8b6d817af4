# Arguments: data, formula, family, fits, replicates. The CPU seconds of a fit, and of a bootstrap.
suppressPackageStartupMessages(library(lme4))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1], stringsAsFactors = TRUE)
formula <- as.formula(arguments[2])
fit <- function() {
  if (arguments[3] == "gaussian") lmer(formula, data, REML = FALSE)
  else glmer(formula, data, get(arguments[3])())
}
cpu <- function(work) sum(system.time(work)[1:2])
model <- fit()
fits <- as.integer(arguments[4])
cat(jsonlite::toJSON(list(
  fit = cpu(for (k in seq_len(fits)) fit()) / fits,
  bootstrap = cpu(bootMer(model, fixef, as.integer(arguments[5]), seed = 1))
), auto_unbox = TRUE, digits = 10))
