# Arguments: data, formula, family. For each repetition, fits the training rows by maximum
# likelihood, and predicts every row's mean at its group's mode, or at 0 in a new group.
suppressPackageStartupMessages(library(lme4))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
formula <- as.formula(arguments[2])
means <- lapply(split(data, data$repetition), function(rows) {
  train <- rows[rows$part == "train", ]
  model <- if (arguments[3] == "gaussian") {
    lmer(formula, train, REML = FALSE)
  } else {
    glmer(formula, train, get(arguments[3])())
  }
  as.numeric(predict(model, rows, type = "response", allow.new.levels = TRUE))
})
cat(jsonlite::toJSON(unname(means), digits = 10))
