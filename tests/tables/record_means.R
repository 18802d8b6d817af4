# Writes means.json. Run it in this folder; it needs lmerTest, emmeans, glmmTMB and jsonlite.
suppressMessages({library(lmerTest); library(emmeans); library(glmmTMB)})
read <- function(name) read.csv(paste0("../../ngmm/datasets/", name, ".csv.gz"))

# As `trial` in conftest.py: unbalanced, with a factor between subjects and one within.
d <- read("sleepstudy")
d$Subject <- as.integer(substring(d$Subject, 2))
d$arm <- factor(c("a", "b", "c")[d$Subject %% 3 + 1])
d$shift <- factor(c("day", "night")[(d$Days * 2 + d$Subject) %% 3 %/% 2 + 1])
d <- d[seq_len(nrow(d)) %% 7 != 0, ]
formula <- Reaction ~ arm * shift + arm * Days + (Days | Subject)
m <- lmer(formula, d, control = lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10)))
tests <- function(x) list(statistic = x$`F value`, df = x$NumDF, den_df = x$DenDF)
table <- function(x) setNames(as.list(as.data.frame(x)[-(1:(ncol(x) - 5))]), c("estimate", "se", "df", "lower", "upper"))
grid <- function(...) suppressMessages(emmeans(m, ..., lmer.df = "satterthwaite"))

slopes <- suppressMessages(emtrends(m, ~arm, var = "Days", lmer.df = "satterthwaite"))
custom <- contrast(grid(~arm), list(rest = c(-1, 0.5, 0.5), last = c(0, 1, -1)))
nested <- lmer(Reaction ~ arm/shift + arm/Days + (1 | Subject), d)
at_zero <- suppressMessages(emmeans(nested, ~arm, at = list(Days = 0), lmer.df = "satterthwaite"))
sloped <- glmmTMB(Reaction ~ Days + (Days | Subject), d)

jsonlite::write_json(digits = 8, pretty = TRUE, auto_unbox = TRUE, path = "means.json", list(
  trends = table(summary(slopes)),
  custom = c(table(confint(custom)), list(pvalue = summary(custom)$p.value)),
  nested = tests(anova(nested)),
  averaged = test(pairs(at_zero), joint = TRUE)$F.ratio,
  wald_intervals = list(
    terms = c("sd(residual)", "sd(Intercept)", "sd(Days)"), aic = AIC(sloped),
    ends = unname(confint(sloped, full = TRUE)[3:5, 1:2])
  )
))
