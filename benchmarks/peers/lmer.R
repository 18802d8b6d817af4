# Arguments: data, formula. Times one Gaussian fit by maximum likelihood.
suppressPackageStartupMessages(library(lme4))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
seconds <- system.time(model <- lmer(as.formula(arguments[2]), data, REML = FALSE))[["elapsed"]]
cat(jsonlite::toJSON(
  list(llf = as.numeric(logLik(model)), seconds = seconds), auto_unbox = TRUE, digits = 10
))
