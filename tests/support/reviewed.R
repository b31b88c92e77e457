# Reads the studies that reviewed.py has written into a folder, and prints R's figures as lines of a name and numbers.
suppressMessages({library(survival); library(survey); library(car); library(MASS)})
study <- function(name) read.csv(file.path(commandArgs(TRUE)[1], paste0(name, ".csv")))
put <- function(name, values) cat(name, sprintf("%.12g", values), "\n")
errors <- function(fit) sqrt(diag(vcov(fit)))
fine <- glm.control(1e-14, 200)

visits <- study("visits")
columns <- "~ chronic + age + region + gender + school + health"
families <- list(squared_error = gaussian(), log_loss = quasibinomial(), poisson = quasipoisson(), gamma = Gamma("log"),
                 negative_binomial = negative.binomial(2))
for (loss in names(families)) for (clustered in c(FALSE, TRUE)) {
  visits$y <- switch(loss, log_loss = 1 * (visits$visits > 3), gamma = visits$visits + 0.5, visits$visits)
  design <- svydesign(if (clustered) ~ward else ~1, weights = ~w, data = visits)
  fit <- svyglm(as.formula(paste("y", columns)), design, family = families[[loss]], control = fine)
  name <- paste0("svyglm/", loss, "/", clustered)
  put(paste0(name, "/errors"), errors(fit))
  put(paste0(name, "/p"), coef(summary(fit))[, 4])
  put(paste0(name, "/wald"), Anova(fit)$Chisq[c(3, 4, 6)])
}
fit <- lm(as.formula(paste("visits", columns)), visits)
put("lm/F", Anova(fit)$F[c(3, 4, 6)])
put("lm/p", Anova(fit)$Pr[c(3, 4, 6)])
fit <- glm.nb(as.formula(paste("visits", columns, "+ offset(log(years))")), visits, control = glm.control(1e-12, 200))
put("glm.nb/coef", coef(fit))
put("glm.nb/errors", errors(fit))
put("glm.nb/fit", c(1 / fit$theta, logLik(fit), AIC(fit), BIC(fit)))
put("glm.nb/wald", Anova(fit, test.statistic = "Wald")$Chisq[c(3, 4, 6)])

for (name in c("veteran", "cgd")) for (ties in c("efron", "breslow")) {
  rows <- study(name)
  rows$outcome <- if (name == "cgd") Surv(rows$entry, rows$y, rows$event) else Surv(rows$y, rows$event)
  formula <- outcome ~ age + treat + kind + strata(group)
  control <- coxph.control(1e-11, 1e-13)
  key <- paste0("cox/", name, "/", ties, "/")
  put(paste0(key, "robust"), errors(coxph(formula, rows, w, ties = ties, cluster = id, control = control)))
  fit <- coxph(formula, rows, w, ties = ties, cluster = ward, control = control)
  put(paste0(key, "clustered"), errors(fit))
  put(paste0(key, "wald"), linearHypothesis(fit, grep("kind", names(coef(fit)), value = TRUE))$Chisq[2])
  fit <- coxph(formula, rows, w, ties = ties, robust = FALSE, control = control)
  put(paste0(key, "fit"), c(logLik(fit), AIC(fit)))
  for (transform in c("km", "rank", "identity", "log")) put(paste0(key, transform), cox.zph(fit, transform)$table[, 1])
  put(paste0(key, "columns"), cox.zph(fit, terms = FALSE)$table[, 1])
  found <- cox.zph(coxph(outcome ~ age + treat + kind, rows, ties = ties), terms = FALSE)
  put(paste0(key, "residuals"), sort(found$y[, 2])[c(1, 20, 50)])
}
