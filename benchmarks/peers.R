# Times one R peer for speed.py. Prints the median seconds, then the statistics; nothing if a package is missing.
arguments <- commandArgs(TRUE)
job <- arguments[1]
package <- c(zph = "survival", coin = "coin", mets = "mets")[[job]]
if (!requireNamespace(package, quietly = TRUE)) quit()
suppressMessages({library(survival); library(package, character.only = TRUE)})

names <- strsplit(arguments[3], ",")[[1]]
d <- setNames(as.data.frame(matrix(readBin(arguments[2], "double", file.size(arguments[2]) / 8), ncol = length(names))), names)
covariates <- as.formula(paste("Surv(time, event) ~", paste(grep("^x", names, value = TRUE), collapse = "+")))
if (job == "zph") {
  fit <- coxph(covariates, d, x = TRUE, timefix = FALSE)  # its default would merge distinct times in a large sample
  call <- function() cox.zph(fit)$table["GLOBAL", "chisq"]
} else if (job == "coin") {
  d$group <- factor(d$group)
  call <- function() pvalue(logrank_test(Surv(time, event) ~ group, d, distribution = approximate(nresample = 9999)))
} else {
  fit <- phreg(covariates, d)
  call <- function() gof(fit, n.sim = 1000)$res[, 2]
}
answer <- call()
seconds <- replicate(as.integer(arguments[4]), system.time(call())[["elapsed"]])
cat(format(c(median(seconds), as.numeric(answer)), digits = 15))
