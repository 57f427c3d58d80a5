# Reference values for FlexibleCox: coxph with survSplit or tt, survfit, and glm for grouped times.
suppressMessages({library(survival); library(splines); library(jsonlite)})
data <- sapply(c("veteran", "lung", "heart", "cgd", "rossi"), function(name) read.csv(paste0(name, ".csv")), simplify = FALSE)
data$gastric <- read.csv("../../phtests/datasets/gastric.csv")
data <- lapply(data, function(d) transform(d, row = seq_len(nrow(d)), zero = 0, one = 1))
tight <- coxph.control(eps = 1e-12, toler.chol = 1e-13, iter.max = 100)
plus <- function(...) paste(c(...), collapse = " + ")

# `by_period` gets a coefficient in each period, and comes first. Survival is for the rows `new`, held fixed.
periods <- function(set, by_period, cuts, rest = NULL, extra = rest, entry = "zero", strata = NULL, weights = "one",
                    cluster = NULL, offset = NULL, ties = "efron", time = "time", times = NULL, new = c(1, 60, 85)) {
  d <- data[[set]]
  d[c("begin", "end", "wt")] <- d[c(entry, time, weights)]
  varying <- paste0("period", seq_len(length(cuts) + 1))
  split <- function(rows) {
    rows <- survSplit(Surv(begin, end, event) ~ ., rows, cut = cuts, episode = "period")
    for (k in seq_along(varying)) rows[[varying[k]]] <- rows[[by_period]] * (rows$period == k)
    rows
  }
  long <- split(d)
  right <- plus(varying, extra, sprintf("strata(%s)", strata), sprintf("offset(%s)", offset))
  units <- if (!is.null(cluster)) long[[cluster]] else if (any(long$wt %% 1 != 0)) long$row
  fit <- do.call(coxph, c(list(as.formula(paste("Surv(begin, end, event) ~", right)), long, weights = long$wt, ties = ties,
                               control = tight, model = TRUE), if (!is.null(units)) list(cluster = units)))
  curves <- lapply(if (is.null(times)) NULL else new, function(i) {
    path <- split(transform(d[i, ], begin = 0, end = max(times), event = 0))
    summary(do.call(survfit, list(fit, newdata = path, id = quote(row))), times = times, extend = TRUE)
  })
  list(set = set, covariates = I(c(by_period, rest)), cuts = I(cuts), ties = ties, time = time, strata = strata,
       entry = if (entry != "zero") entry, sample_weight = if (weights != "one") weights, cluster = cluster, offset = offset,
       coef = I(unname(coef(fit))), se = I(unname(sqrt(diag(vcov(fit))))), loglik = fit$loglik[2], new = new - 1, times = times,
       survival = lapply(curves, `[[`, "surv"), survival_se = lapply(curves, `[[`, "std.err"))
}

by_function <- function(set, term, g, rest = NULL, entry = NULL, strata = NULL, ties = "efron") {
  right <- plus(term, sprintf("tt(%s)", term), rest, sprintf("strata(%s)", strata))
  outcome <- sprintf("Surv(%s)", paste(c(entry, "time", "event"), collapse = ", "))
  fit <- coxph(as.formula(paste(outcome, "~", right)), data[[set]], ties = ties, control = tight, tt = function(x, t, ...) x * match.fun(g)(t))
  list(set = set, covariates = I(c(term, rest)), g = g, ties = ties, time = "time", entry = entry, strata = strata,
       coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))), loglik = fit$loglik[2])
}

grouped <- function(set, term, cuts, rest, time, strata = NULL, weights = "one") {
  d <- data[[set]]
  long <- d[rep(d$row, d[[time]]), ]
  long$k <- sequence(d[[time]])
  long$y <- long$event * (long$k == long[[time]])
  long$cell <- interaction(long[c("k", strata)])
  rate <- ave(long$y, long$cell)
  long <- droplevels(long[rate > 0 & rate < 1, ])  # the other periods' intercepts are infinite, and they add nothing
  varying <- paste0("period", seq_len(length(cuts) + 1))
  for (q in seq_along(varying)) long[[varying[q]]] <- long[[term]] * (findInterval(long$k, cuts, left.open = TRUE) + 1 == q)
  fit_with <- function(more) glm(as.formula(paste("y ~ 0 + cell +", plus(varying, rest, more))), binomial("cloglog"), long,
                                 weights = long[[weights]], control = glm.control(1e-15, 200))
  fit <- fit_with(NULL)
  long$trend <- long[[rest[1]]] * long$k
  rao <- anova(fit, fit_with("trend"), test = "Rao")$Rao[2]
  kept <- c(varying, rest)
  list(set = set, covariates = I(c(term, rest)), cuts = I(cuts), ties = "grouped", time = time, strata = strata,
       sample_weight = if (weights != "one") weights, coef = unname(coef(fit)[kept]),
       se = unname(sqrt(diag(vcov(fit)))[kept]), loglik = -deviance(fit) / 2, rao = rao)
}

# Splines have many bases, so these are compared by their likelihood and by a hazard ratio.
lung <- data$lung
knots <- quantile(lung$age, c(0.05, 0.35, 0.65, 0.95), type = 1)
spline <- function(x) ns(x, knots = knots[2:3], Boundary.knots = knots[c(1, 4)])
curved <- coxph(Surv(time, event) ~ spline(age) + sex * ecog, lung, control = tight)
gap <- c(diff(spline(c(50, 80))), 0, 0, 0)

events <- table(data$rossi$time[data$rossi$event == 1])
share <- approxfun(as.numeric(names(events)), (cumsum(events) - events / 2) / sum(events))
shares <- share(as.numeric(names(events)))
places <- sapply(c(0.05, 0.35, 0.65, 0.95), function(wanted) shares[which.min(abs(shares - wanted))])
in_time <- function(t) ns(share(t), knots = places[2:3], Boundary.knots = places[c(1, 4)])
smooth <- coxph(Surv(time, event) ~ age + tt(age) + fin, data$rossi, control = tight, tt = function(x, t, ...) x * in_time(t))
at_ten <- c(1, in_time(10), 0)
ratio <- function(fit, way) list(loglik = fit$loglik[2], log_ratio = sum(way * coef(fit)), se = sqrt(drop(way %*% vcov(fit) %*% way)))

write_json(list(
  survival_version = as.character(packageVersion("survival")),
  models = list(
    periods("gastric", "group", c(240, 530), times = c(100, 500, 1500)),
    periods("veteran", "karno", c(90, 180), c("trt", "age"), times = c(30, 90, 200)),
    periods("veteran", "karno", c(90, 180), c("trt", "age"), ties = "breslow", times = c(30, 90, 200)),
    periods("veteran", "karno", 50, "trt", strata = "cell", entry = "entry"),
    periods("veteran", "trt", 100, "karno", entry = "entry", weights = "w", times = c(30, 150)),
    periods("veteran", "karno", c(1, 2), "age", time = "coarse", weights = "fraction"),
    periods("veteran", "karno", 100, "age", offset = "fraction", times = c(30, 150)),
    periods("lung", "sex", c(200, 400), c("age", "ecog"), cluster = "inst", weights = "fraction"),
    periods("lung", "ecog", 300, "age", strata = "sex", times = c(100, 500)),
    periods("heart", "transplant", 60, c("age", "surgery"), entry = "start", times = c(30, 300)),
    periods("cgd", "treated", c(100, 250), "age", entry = "start", cluster = "id", strata = "region"),
    by_function("veteran", "karno", "log", c("trt", "age")),
    by_function("rossi", "age", "identity", c("fin", "prio"), strata = "wexp", ties = "breslow"),
    by_function("heart", "age", "sqrt", "transplant", entry = "start"),
    grouped("rossi", "age", 26, c("fin", "prio"), "time"),
    grouped("veteran", "karno", 1, c("age", "trt"), "coarse"),
    grouped("lung", "sex", c(2, 4), "age", "coarse", strata = "ecog", weights = "w")),
  curve = ratio(curved, gap),
  time_spline = ratio(smooth, at_ten)
), "flexible.json", digits = NA, auto_unbox = TRUE, null = "null", pretty = TRUE)
