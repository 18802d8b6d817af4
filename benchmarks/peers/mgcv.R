# Arguments: data, smooths, family. Fits the rows that have a response; predicts f for the others.
suppressPackageStartupMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
data$g <- factor(data$g)
formula <- as.formula(sprintf("y ~ %s + s(g, bs = 're')", arguments[2]))
seconds <- system.time(
  model <- gam(formula, get(arguments[3])(), data[!is.na(data$y), ], method = "REML")
)[["elapsed"]]
f <- predict(model, data[is.na(data$y), ], exclude = "s(g)")
cat(jsonlite::toJSON(list(f = as.numeric(f), seconds = seconds), auto_unbox = TRUE, digits = 8))
