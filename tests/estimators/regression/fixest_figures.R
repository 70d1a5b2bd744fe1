# Writes fixest_figures.json, which the tests compare with. From the repository's root:
#   python tests/regression_data.py | Rscript tests/estimators/regression/fixest_figures.R
# These are the models that pyfixest cannot fit, or on which it need not agree with fixest.
library(fixest)
data <- read.csv(file("stdin"))
data$w3 <- data$w1 + 2 * data$w2
data$south <- as.numeric(data$kind %in% c("a", "d"))
data$row <- seq_len(nrow(data))
models <- list(
  "two regressors" = list("w1 + w2", "", "x1 + x2", "z1 + z2 + z3", "hetero"),
  "two regressors, nested and crossed effects" =
    list("w1", "firm + year", "x1 + x2", "z1 + z2 + z3", ~state, ~pop),
  "two-way clusters" = list("w1 + factor(kind)", "firm + year", "x1", "z1 + z2", ~ state + shop),
  "two regressors, iid" = list("w1 + factor(kind)", "year", "x1 + x2", "z1 + z2 + z3", "iid", ~pop),
  "two regressors, two-way" = list("w1", "year", "x1 + x2", "z1 + z2 + z3", ~ state + shop),
  "two regressors, Newey-West" = list("w1", "", "x1 + x2", "z1 + z2 + z3", NW(3) ~ row),
  "two regressors, Driscoll-Kraay" = list("w1", "", "x1 + x2", "z1 + z2 + z3", DK(2) ~ shop),
  "effects that are all nested" = list("w1", "firm + state^level", "x1", "z1", ~state),
  "redundant effects" = list("w1", "firm + state + kind^year", "x1", "z1", "hetero"),
  "group trends" = list("w1", "state[t] + year", "x1", "z1", ~state),
  "factors and their product" = list("factor(kind) * factor(level) + w1", "", "x1", "z1", "hetero"),
  "slopes by level" = list("w1 + w1:factor(kind) + w2:factor(level)", "year", "x1", "z1", ~shop),
  "a factor of many levels, nested in the clusters" = list("w1 + factor(firm)", "", "x1", "z1", ~state),
  "a factor beside an effect that it is nested in" = list("factor(firm) + w1", "state", "x1", "z1", "hetero"),
  "redundant controls" = list("w1 + w2 + w3 + factor(kind) + south", "", "x1", "z1", "hetero"),
  "a factor as instruments" = list("w1", "year", "x1", "factor(kind)", ~firm),
  "no intercept" = list("0 + w1 + factor(kind)", "", "x1", "z1", "hetero")
)

figures <- function(model, vcov) {
  model <- summary(model, vcov = vcov, vcov_fix = FALSE)
  table <- coeftable(model)
  list(
    terms = I(sub("^fit_", "", rownames(table))), estimate = I(unname(table[, 1])),
    std_error = I(unname(table[, 2])), pvalue = I(unname(table[, 4])), rmse = fitstat(model, "rmse")$rmse
  )
}
found <- lapply(models, function(parts) {
  fit <- function(outcome, columns, iv = NULL) {
    text <- paste(c(paste(outcome, "~", columns), if (nzchar(parts[[2]])) parts[[2]], iv), collapse = " | ")
    weights <- if (length(parts) > 5) parts[[6]]
    feols(as.formula(text), data, weights = weights, fixef.rm = "none", fixef.tol = 1e-11, notes = FALSE)
  }
  beside <- function(columns) paste(parts[[1]], "+", columns)
  tsls <- fit("y", parts[[1]], paste(parts[[3]], "~", parts[[4]]))
  ols <- fit("y", beside(parts[[3]]))
  list(
    ols = c(figures(ols, parts[[5]]), r_squared = r2(ols, "r2")[[1]], within_r_squared = r2(ols, "wr2")[[1]]),
    tsls = figures(tsls, parts[[5]]),
    first_stage = figures(fit("x1", beside(parts[[4]])), parts[[5]]),
    reduced_form = figures(fit("y", beside(parts[[4]])), parts[[5]]),
    wu_hausman = fitstat(tsls, "wh")$wh[c("stat", "p")]
  )
})
lines <- sprintf('  "%s": %s', names(found), sapply(found, jsonlite::toJSON, auto_unbox = TRUE, digits = I(10)))
version <- sprintf('  "fixest": "%s"', packageVersion("fixest"))
writeLines(c("{", paste(c(version, lines), collapse = ",\n"), "}"), "tests/estimators/regression/fixest_figures.json")
