# Arguments: data, formula, family. Times one fit, from the frame to its standard errors.
suppressPackageStartupMessages(library(glmmTMB))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
seconds <- system.time({
  model <- glmmTMB(as.formula(arguments[2]), data, get(arguments[3])())
  errors <- sqrt(diag(vcov(model)$cond))
})[["elapsed"]]
cat(jsonlite::toJSON(
  list(params = unname(fixef(model)$cond), bse = unname(errors), llf = -model$fit$objective,
       seconds = seconds),
  auto_unbox = TRUE, digits = 10
))
