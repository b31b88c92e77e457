# The methods of r_peers.R for a survival study. Its `y` is the time, and the folder also has `event`, and perhaps
# `entry`, `strata` and `weights`.
library(survival)
maybe <- function(name) if (file.exists(path(name))) doubles(name)
entry <- maybe("entry")
groups <- maybe("strata")
weights <- maybe("weights")
outcome <- if (is.null(entry)) Surv(y, doubles("event")) else Surv(entry, y, doubles("event"))
rule <- function(efron) if (efron) "efron" else "breslow"

fit_alone <- function(tol, efron) {
  control <- coxph.control(eps = tol, toler.chol = min(tol / 2, 1e-12), iter.max = 100)
  inner <- if (is.null(entry)) coxph.fit else agreg.fit
  inner(x, outcome, groups, NULL, NULL, control, weights, rule(efron), NULL, resid = FALSE)$coefficients
}

# The coefficients, their classical and robust errors, the concordance, and the first row's survival at some times.
report <- function(efron, ...) {
  table <- data.frame(x, group = if (is.null(groups)) 0 else groups, row = seq_along(y))
  terms <- c(names(table)[seq_len(ncol(x))], if (!is.null(groups)) "strata(group)")
  fit <- coxph(
    reformulate(terms, "outcome"), table, weights,
    ties = rule(efron), cluster = row, model = TRUE, eps = 1e-13, toler.chol = 1e-14, iter.max = 100
  )
  curve <- summary(survfit(fit, table[1, ], se.fit = FALSE), c(...), extend = TRUE)$surv
  c(coef(fit), sqrt(diag(fit$naive.var)), sqrt(diag(fit$var)), fit$concordance["concordance"], curve)
}

if (arguments[1] == "glmnet") {
  if (!is.null(groups)) outcome <- stratifySurv(outcome, groups)
  glmnet.control(fdev = 0, devmax = 1)
}
penalized <- function(tol, l1_ratio, ...) {
  last_of_path(glmnet(x, outcome, "cox", weights, alpha = l1_ratio, lambda = c(...), standardize = FALSE, thresh = tol))
}

methods <- list(coxph = fit_alone, report = report, cox = penalized)
point_of <- identity
