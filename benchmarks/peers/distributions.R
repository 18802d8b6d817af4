# Arguments: data, formula, family, zero formula, dispersion formula. Times one fit by glmmTMB.
suppressPackageStartupMessages(library(glmmTMB))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
seconds <- system.time({
  model <- glmmTMB(as.formula(arguments[2]), data, eval(parse(text = arguments[3])),
                   ziformula = as.formula(arguments[4]), dispformula = as.formula(arguments[5]))
  errors <- sqrt(diag(vcov(model)$cond))
})[["elapsed"]]
cat(jsonlite::toJSON(
  list(params = unname(fixef(model)$cond), seconds = seconds), auto_unbox = TRUE, digits = 10
))
