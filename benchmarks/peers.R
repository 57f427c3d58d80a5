# Times one R peer for speed.py. Prints the median seconds, then the statistics; nothing if a package is missing.
arguments <- commandArgs(TRUE)
job <- arguments[1]
package <- switch(job, coin = "coin", mets = "mets", gray = "cmprsk", "survival")
if (!requireNamespace(package, quietly = TRUE)) quit()
suppressMessages({library(survival); library(package, character.only = TRUE)})

names <- strsplit(arguments[3], ",")[[1]]
d <- setNames(as.data.frame(matrix(readBin(arguments[2], "double", file.size(arguments[2]) / 8), ncol = length(names))), names)
covariates <- reformulate(c("1", grep("^x", names, value = TRUE)), quote(Surv(time, event)))
if (job == "zph") {
  fit <- coxph(covariates, d, x = TRUE, timefix = FALSE)  # its default would merge distinct times in a large sample
  call <- function() cox.zph(fit)$table["GLOBAL", "chisq"]
} else if (job == "periods") {
  call <- function() {
    split <- survSplit(Surv(time, event) ~ ., d, cut = c(0.3, 1), episode = "period")
    model <- update(covariates, Surv(tstart, time, event) ~ . + I(x0 * (period == 2)) + I(x0 * (period == 3)))
    coxph(model, split, timefix = FALSE)$loglik[2]
  }
} else if (job == "tt") {
  model <- update(covariates, . ~ . + tt(x0))
  call <- function() coxph(model, d, tt = function(x, t, ...) x * log(t), timefix = FALSE)$loglik[2]
} else if (job == "robust") {
  call <- function() coxph(Surv(time, event) ~ group, d, weights = weight, cluster = cluster, ties = "breslow", timefix = FALSE)$rscore
} else if (job == "gray") {
  call <- function() cuminc(d$time, d$event, d$group)$Tests[1, "stat"]
} else if (job == "coin") {
  d$group <- factor(d$group)
  call <- function() pvalue(logrank_test(Surv(time, event) ~ group, d, distribution = approximate(nresample = 9999)))
} else {
  fit <- phreg(covariates, d)
  call <- function() gof(fit, n.sim = 1000)$res[, 2]
}
seconds <- system.time(answer <- call())[["elapsed"]]
if (seconds < 5) seconds <- replicate(as.integer(arguments[4]), system.time(call())[["elapsed"]])  # else once is enough
cat(format(c(median(seconds), as.numeric(answer)), digits = 15))
