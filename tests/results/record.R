# Records tests of hypotheses by lmerTest and lme4 in recorded.json.
# From the top of the repository: Rscript tests/results/record.R

suppressPackageStartupMessages(library(lmerTest))
read_data <- function(name) read.csv(sprintf("ngmm/datasets/%s.csv.gz", name), stringsAsFactors = TRUE)

# Unbalanced, so that the degrees of freedom are not whole numbers.
sleep <- read_data("sleepstudy")
sleep <- sleep[(seq_len(nrow(sleep)) - 1) %% 7 != 0, ]
control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
curved <- lmer(Reaction ~ Days + I(Days^2) + (Days | Subject), sleep, control = control)
single <- contest1D(curved, c(0, 1, 9), rhs = 8, confint = TRUE)
joint <- contestMD(curved, rbind(c(0, 1, 0), c(0, 0, 1)))
day_five <- contest1D(curved, c(1, 5, 25), confint = TRUE)

herds <- read_data("cbpp")
herd_fit <- function(formula) lme4::glmer(formula, herds, binomial, nAGQ = 1)
periods <- anova(
  herd_fit(cbind(incidence, size - incidence) ~ 1 + (1 | herd)),
  herd_fit(cbind(incidence, size - incidence) ~ period + (1 | herd))
)

jsonlite::write_json(list(
  by = paste("lmerTest", packageVersion("lmerTest"), "and lme4", packageVersion("lme4")),
  single = list(t = single$`t value`, df = single$df, pvalue = single$`Pr(>|t|)`),
  joint = list(F = joint$`F value`, df = joint$DenDF, pvalue = joint$`Pr(>F)`),
  day_five = list(estimate = day_five$Estimate, lower = day_five$lower, upper = day_five$upper),
  periods = list(aic = periods$AIC, bic = periods$BIC, lr = periods$Chisq[2],
                 df = periods$Df[2], pvalue = periods$`Pr(>Chisq)`[2])
), "tests/results/recorded.json", auto_unbox = TRUE, digits = 10, pretty = TRUE)
