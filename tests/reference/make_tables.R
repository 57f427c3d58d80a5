# Reference values for hazard_ratios and anova: coxph with survSplit or tt, and Wald tests from its covariance.
suppressMessages({library(survival); library(splines); library(jsonlite)})
lung <- read.csv("lung.csv")
veteran <- read.csv("veteran.csv")
tight <- coxph.control(eps = 1e-12, toler.chol = 1e-13, iter.max = 100)

wald <- function(fit, pattern) {
  k <- grep(pattern, names(coef(fit)))
  statistic <- drop(coef(fit)[k] %*% solve(vcov(fit)[k, k], coef(fit)[k]))
  list(statistic = statistic, df = length(k), p = pchisq(statistic, length(k), lower.tail = FALSE))
}
ratio <- function(fit, ...) {
  given <- c(...)
  weights <- replace(0 * coef(fit), names(given), given)
  stopifnot(length(weights) == length(coef(fit)))
  exp(sum(weights * coef(fit)) + c(0, -1, 1) * qnorm(0.975) * sqrt(drop(weights %*% vcov(fit) %*% weights)))
}
# The nonlinear columns of a restricted cubic spline, from truncated powers.
nonlinear <- function(x, k) {
  cube <- function(j) pmax(x - k[j], 0)^3
  m <- length(k)
  sapply(seq_len(m - 2), function(j) cube(j) - (cube(m - 1) * (k[m] - k[j]) - cube(m) * (k[m - 1] - k[j])) / (k[m] - k[m - 1])) / diff(range(k))^2
}

# A spline with given knots that interacts with a factor, another factor, and periods; with either variance.
knots <- c(30, 50, 70, 85)
long <- survSplit(Surv(time, event) ~ ., transform(veteran, unit = seq_len(nrow(veteran)) %/% 2), cut = c(30, 100), episode = "period")
long[c("karno_s1", "karno_s2")] <- nonlinear(long$karno, knots)
long <- transform(long, treated = as.numeric(trt == max(trt)), age_t2 = age * (period == 2), age_t3 = age * (period == 3))
periods <- function(clusters = NULL) {
  fit <- coxph(as.formula(paste("Surv(tstart, time, event) ~ treated * karno + karno_s1 + karno_s2 + cell + age + age_t2 + age_t3", clusters)), long, control = tight)
  bend <- diff(nonlinear(c(60, 80), knots))
  list(karno = wald(fit, "karno"), karno_nonlinear = wald(fit, "_s"), treated = wald(fit, "treated"), product = wald(fit, ":"),
       cell = wald(fit, "cell"), age = wald(fit, "^age"), age_time = wald(fit, "age_t"),
       karno_80_60_treated = ratio(fit, karno = 20, `treated:karno` = 20, karno_s1 = bend[1], karno_s2 = bend[2]),
       treated_at_80 = ratio(fit, treated = 1, `treated:karno` = 80), age_late = ratio(fit, age = 1, age_t3 = 1))
}

# A natural spline in time with given knots. A period's ratio is the mean over its events.
in_time <- function(t) ns(t, knots = c(200, 400), Boundary.knots = c(50, 700))
smooth <- coxph(Surv(time, event) ~ sex + tt(sex) + age + I(age^2), lung, control = tight, tt = function(x, t, ...) x * in_time(t))
mean_in <- function(from, to) setNames(colMeans(in_time(with(lung, time[event == 1 & time > from & time <= to]))), names(coef(smooth))[2:4])

write_json(list(
  model = periods(), sandwich = periods("+ cluster(unit)"),
  smooth = list(sex = wald(smooth, "sex"), sex_time = wald(smooth, "tt"), age = wald(smooth, "age"), age_nonlinear = wald(smooth, "\\^"),
                early = ratio(smooth, sex = 1, mean_in(0, 180)), late = ratio(smooth, sex = 1, mean_in(180, Inf)))
), "tables.json", auto_unbox = TRUE, digits = NA)
