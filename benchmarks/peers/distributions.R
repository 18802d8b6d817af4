# Arguments: data, formula, family, zero formula, dispersion formula, most seconds.
# Times one fit by glmmTMB. A fit that is stopped at the limit gives no coefficients.
suppressPackageStartupMessages(library(glmmTMB))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
limit <- as.numeric(arguments[6])
start <- proc.time()[["elapsed"]]
spent <- function() proc.time()[["elapsed"]] - start
report <- function(params) {
  cat(jsonlite::toJSON(list(params = I(params), seconds = spent()), auto_unbox = TRUE, digits = 10))
  quit(save = "no")
}

# glmmTMB catches some errors, so the limit is checked wherever it asks for its objective.
invisible(suppressMessages(capture.output(trace(
  "newton", function() if (spent() > limit) report(numeric()), print = FALSE, where = asNamespace("TMB")
))))
model <- glmmTMB(as.formula(arguments[2]), data, eval(parse(text = arguments[3])),
                 ziformula = as.formula(arguments[4]), dispformula = as.formula(arguments[5]))
report(unname(fixef(model)$cond))
