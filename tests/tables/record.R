# Writes recorded.json. Run it in this folder; it needs lmerTest, pbkrtest, emmeans, clubSandwich,
# car, glmmTMB and jsonlite.
suppressMessages({library(lmerTest); library(emmeans); library(clubSandwich); library(glmmTMB)})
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
robust <- vcovCR(m, type = "CR2")
joint <- Wald_test(m, constrain_zero(8:9), robust, test = "HTZ")

counts <- read("epilepsy")
nb <- glmmTMB(y ~ trt * factor(period) + lbase + (1 | subject), counts, family = nbinom2)
ratios <- pairs(emmeans(nb, ~period, type = "response", df = Inf), adjust = "holm")

jsonlite::write_json(digits = 8, pretty = TRUE, auto_unbox = TRUE, path = "recorded.json", list(
  anova = lapply(1:3, function(kind) tests(anova(m, type = kind))),
  kenward_roger = c(tests(anova(m, ddf = "Kenward-Roger")), list(se = coef(summary(m, ddf = "Kenward-Roger"))[, 2])),
  cluster = list(se = sqrt(diag(robust)), df = coef_test(m, robust)$df_Satt, joint = c(joint$Fstat, joint$df_denom)),
  means = table(summary(grid(~ arm | shift, at = list(Days = 2)))),
  observed = table(summary(grid(~arm, weights = "proportional"))),
  tukey = c(table(confint(pairs(grid(~arm)))), list(pvalue = summary(pairs(grid(~arm)))$p.value)),
  profile = unname(suppressMessages(confint(lmer(Reaction ~ Days + (Days | Subject), d)))),
  wald = car::Anova(nb)$Chisq,
  ratios = as.list(summary(ratios)[c("ratio", "SE", "p.value")]),
  natural = unname(predict(splines::ns(d$Days, df = 3), c(-2, 1.5, 7, 12))[, ])
))
