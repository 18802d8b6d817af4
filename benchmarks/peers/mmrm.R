# Arguments: data, formula. Times one REML fit, from the frame to its standard errors.
suppressPackageStartupMessages(library(mmrm))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1], stringsAsFactors = TRUE)
data$patient <- factor(data$patient)
seconds <- system.time({
  model <- mmrm(as.formula(arguments[2]), data)
  errors <- sqrt(diag(vcov(model)))
})[["elapsed"]]
cat(jsonlite::toJSON(
  list(llf = as.numeric(logLik(model)), seconds = seconds), auto_unbox = TRUE, digits = 10
))
