# Records R's model matrices and updated formulas for test_formula_against_r.py.
# Run from the repository's root: Rscript tests/formula/record.R
library(splines)
set.seed(1)
rows <- 24
d <- data.frame(
  y = round(rnorm(rows), 2), x = round(runif(rows, 1, 3), 2), z = round(rnorm(rows), 2),
  a = rep(c("p", "q", "r"), length.out = rows), b = rep(c("u", "v"), each = 3, length.out = rows),
  flag = rep(c(TRUE, FALSE), each = 6, length.out = rows), k = sample(rep(0:2, 8)),
  day = as.Date("2020-01-01") + sample(400, rows),
  grade = factor(sample(rep(c("low", "mid", "high"), 8)), c("low", "mid", "high"))
)
few <- d[c("y", "x", "z", "a")]  # for the formulas with a dot

terms <- c(
  "(a + 0)/x", "a * (x - 1)", "(a + 1):x", "z * x %in% a", "x %in% (a + b)", "(x + z) %in% a",
  "x:flag", "flag/x", "0 + flag + x", "0 + a + flag", "flag * x", "I(z > 0):x", "a/b/x",
  "as.factor(k)", "as.numeric(grade)", "as.numeric(day)", "relevel(factor(k), ref='2')",
  "relevel(factor(a), ref='q') * x", "poly(x, 2)", "ns(x, df=3)", "bs(x, df=4)", "scale(z)",
  ".", ". - x", ".^2", ".^2 - x:z", ". - x:z", ".^2 - a", "-x + .", ". - 1"
)
matrices <- lapply(terms, function(right) {
  data <- if (grepl("(^| )\\.", right)) few else d
  unname(model.matrix(as.formula(paste("y ~", right)), data)[, , drop = FALSE])
})
changes <- list(
  c("y ~ a * x", ". ~ . - a:x"), c("y ~ a * x", ". ~ . - a"), c("y ~ 0 + a", ". ~ . * x"),
  c("y ~ a + b + x", ". ~ .^2 - b:x"), c("y ~ a - 1", "~ . + 1"), c("y ~ a + b", ". ~ ./x"),
  c("y - z ~ a", "I(.^2) ~ ."), c("y ~ a + (x | g)", "log(.) ~ . - (x | g) + (1 | g)"),
  c("~ a + b", "~ . - a")
)
updates <- lapply(changes, function(x) c(x, deparse1(update(as.formula(x[1]), as.formula(x[2])))))

json <- function(x) jsonlite::toJSON(x, digits = 9, dataframe = "columns")
lines <- paste0('"', terms, '": ', sapply(matrices, json), collapse = ",\n")
cat('{"data": ', json(d), ',\n"updates": ', json(updates), ',\n"matrices": {\n', lines, "\n}}\n",
  sep = "", file = "tests/formula/recorded.json"
)
