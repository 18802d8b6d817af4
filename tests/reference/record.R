# Records lme4, lmerTest and glmmTMB fits of the bundled data sets in fits.json.
# From the top of the repository: Rscript tests/reference/record.R
# On Debian it needs r-cran-lme4, r-cran-lmertest, r-cran-glmmtmb and r-cran-jsonlite.

suppressPackageStartupMessages({
  library(lmerTest)
  library(glmmTMB)
})

# Two made-up columns give the weighted models their weights; the test adds the same two.
read_data <- function(name) {
  data <- read.csv(sprintf("ngmm/datasets/%s.csv.gz", name), stringsAsFactors = TRUE)
  data$weight <- 1 + (seq_len(nrow(data)) - 1) %% 3
  if (name == "cbpp") data$share <- data$incidence / data$size
  data
}

# R's "periodp2" is formulaic's "period[T.p2]".
rename <- function(labels, data) {
  known <- c("(Intercept)" = "Intercept")
  for (column in names(Filter(is.factor, data))) {
    levels <- levels(data[[column]])
    known[paste0(column, levels)] <- sprintf("%s[T.%s]", column, levels)
  }
  vapply(strsplit(labels, ":"), function(parts) {
    paste(ifelse(parts %in% names(known), known[parts], parts), collapse = ":")
  }, "")
}

estimates <- function(model, table, covariances, modes, data, package) {
  column <- function(values) setNames(as.list(values), rename(rownames(table), data))
  found <- list(
    by = paste(package, packageVersion(package)),
    llf = as.numeric(logLik(model)),
    params = column(table[, "Estimate"]),
    bse = column(table[, "Std. Error"]),
    re_sd = I(sort(unname(unlist(lapply(covariances, attr, "stddev")))))
  )
  if (length(covariances) == 1 && nrow(covariances[[1]]) == 2) {
    found$re_correlation <- attr(covariances[[1]], "correlation")[1, 2]
  }
  if ("df" %in% colnames(table)) {
    found$df <- column(table[, "df"])
    found$pvalues <- column(table[, "Pr(>|t|)"])
  }
  if (!is.null(modes)) {
    found$modes <- lapply(modes, function(frame) {
      list(labels = rownames(frame), values = unname(as.matrix(frame)))
    })
  }
  found
}

gaussian_fit <- function(name, formula, reml = FALSE, weights = NULL, modes = FALSE) {
  data <- read_data(name)
  control <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10), check.conv.singular = "ignore")
  model <- do.call(if (reml) lmerTest::lmer else lme4::lmer, list(
    as.formula(formula), data, REML = reml, control = control,
    weights = if (!is.null(weights)) data[[weights]]
  ))
  c(
    list(data = name, formula = formula, family = "Gaussian"),
    list(options = c(list(reml = reml), var_weights = weights), scale = sigma(model)^2),
    estimates(model, coef(summary(model)), VarCorr(model), if (modes) ranef(model), data,
              if (reml) "lmerTest" else "lme4")
  )
}

# With 25 nodes these models' likelihoods are exact, so they check ngmm's default method.
quadrature_fit <- function(name, formula, family, link, weights = NULL) {
  data <- read_data(name)
  model <- do.call(lme4::glmer, list(
    as.formula(formula), data, get(tolower(family))(link), nAGQ = 25,
    control = glmerControl("bobyqa", tolPwrss = 1e-12, optCtrl = list(rhoend = 1e-9)),
    weights = if (!is.null(weights)) data[[weights]]
  ))
  found <- estimates(model, coef(summary(model)), VarCorr(model), NULL, data, "lme4")
  # Beyond one node, glmer measures its log-likelihood from that of the saturated model.
  y <- getME(model, "y")
  trials <- weights(model)
  saturated <- switch(family,
    Poisson = dpois(y, y, log = TRUE),
    Binomial = dbinom(round(y * trials), trials, y, log = TRUE)
  )
  found$llf <- found$llf + sum(saturated)
  c(
    list(data = name, formula = formula, family = family, link = link),
    list(options = c(list(method = "auto"), var_weights = weights)), found
  )
}

# glmmTMB, since glmer's Laplace takes the expected curvature where the link is not canonical.
laplace_fit <- function(name, formula, family, link, modes = FALSE) {
  data <- read_data(name)
  maker <- list(Gaussian = gaussian, Binomial = binomial, Poisson = poisson, Gamma = Gamma,
                NegativeBinomial = nbinom2)[[family]]
  start <- if (family %in% c("Gaussian", "Gamma")) {
    list(beta = unname(coef(glm(nobars(as.formula(formula)), maker(link = link), data))))
  }
  model <- glmmTMB(as.formula(formula), data, maker(link = link), start = start)
  stopifnot(model$fit$convergence == 0, model$sdr$pdHess)
  found <- estimates(model, coef(summary(model))$cond, VarCorr(model)$cond,
                     if (modes) ranef(model)$cond, data, "glmmTMB")
  if (family %in% c("Gaussian", "Gamma")) found$scale <- sigma(model)^2
  if (family == "NegativeBinomial") found$alpha <- 1 / sigma(model)
  c(
    list(data = name, formula = formula, family = family, link = link),
    list(options = list(method = "laplace")), found
  )
}

herds <- "cbind(incidence, size - incidence) ~ period + (1 | herd)"
seizures <- "y ~ lbase * trt + lage + (1 | subject)"
fits <- list(
  gaussian_fit("sleepstudy", "Reaction ~ Days + (1 | Subject)", modes = TRUE),
  gaussian_fit("sleepstudy", "Reaction ~ Days + (0 + Days | Subject)"),
  gaussian_fit("sleepstudy", "Reaction ~ Days + (Days | Subject)"),
  gaussian_fit("sleepstudy", "Reaction ~ Days + (Days | Subject)", reml = TRUE, modes = TRUE),
  gaussian_fit("sleepstudy", "Reaction ~ Days + (Days || Subject)", reml = TRUE),
  gaussian_fit("sleepstudy", "Reaction ~ Days + (Days | Subject)", weights = "weight"),
  gaussian_fit("sleepstudy", "Reaction ~ Days + (1 | Subject)", reml = TRUE, weights = "weight"),
  gaussian_fit("dyestuff2", "Yield ~ 1 + (1 | Batch)"),
  gaussian_fit("pastes", "strength ~ 1 + (1 | batch/cask)", reml = TRUE),
  gaussian_fit("pastes", "strength ~ cask + (1 | batch:cask)"),
  gaussian_fit("penicillin", "diameter ~ 1 + (1 | plate) + (1 | sample)", modes = TRUE),
  gaussian_fit("penicillin", "diameter ~ 1 + (1 | plate) + (1 | sample)", reml = TRUE),
  gaussian_fit("melanoma", "log(deaths + 1) ~ uvb + offset(log(expected)) + (1 | nation/region)",
               reml = TRUE),
  quadrature_fit("cbpp", herds, "Binomial", "logit"),
  quadrature_fit("cbpp", herds, "Binomial", "cloglog"),
  quadrature_fit("cbpp", "share ~ period + (1 | herd)", "Binomial", "logit", weights = "size"),
  quadrature_fit("contraception", "use ~ age + urban + livch + (1 | district)", "Binomial",
                 "probit"),
  quadrature_fit("melanoma", "deaths ~ uvb + offset(log(expected)) + (1 | region)", "Poisson",
                 "log"),
  quadrature_fit("epilepsy", seizures, "Poisson", "log"),
  laplace_fit("cbpp", herds, "Binomial", "probit", modes = TRUE),
  laplace_fit("toenail", "outcome ~ treatment * time + (1 | patientID)", "Binomial", "logit"),
  laplace_fit("contraception", "use ~ age + urban + (urban | district)", "Binomial", "logit"),
  laplace_fit("immunization", "immun ~ kid2p + rural + (1 | comm/mom)", "Binomial", "logit"),
  laplace_fit("melanoma", "deaths ~ uvb + offset(log(expected)) + (1 | nation/region)", "Poisson",
              "log"),
  laplace_fit("epilepsy", "y ~ lbase + trt + (1 | subject) + (1 | period)", "Poisson", "log",
              modes = TRUE),
  laplace_fit("epilepsy", seizures, "NegativeBinomial", "log"),
  laplace_fit("grouseticks", "TICKS ~ YEAR + (1 | LOCATION) + (1 | BROOD) + (1 | INDEX)", "Poisson",
              "log"),
  laplace_fit("sleepstudy", "Reaction ~ Days + (Days | Subject)", "Gamma", "log"),
  laplace_fit("sleepstudy", "Reaction ~ Days + (1 | Subject)", "Gaussian", "log"),
  laplace_fit("sleepstudy", "Reaction ~ Days + (1 | Subject)", "Gamma", "sqrt"),
  laplace_fit("pastes", "strength / 60 ~ 1 + (1 | batch)", "Gamma", "inverse")
)
jsonlite::write_json(fits, "tests/reference/fits.json", auto_unbox = TRUE, digits = 9,
                     pretty = TRUE)
