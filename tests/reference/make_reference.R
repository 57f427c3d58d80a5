suppressMessages({library(survival); library(mets); library(jsonlite)})

extend <- function(d) {
  row <- seq_len(nrow(d))
  transform(d, w = 1 + row %% 3, fraction = 0.5 + (row %% 7) / 4, entry = floor(time * (row %% 4) / 5),
            coarse = ceiling(time / 100))
}
data <- list(
  veteran = extend(with(survival::veteran, data.frame(time, event = status, trt, cell = as.character(celltype), karno, age))),
  lung = extend(na.omit(with(survival::lung, data.frame(time, event = status - 1, inst, age, sex, ecog = pmin(ph.ecog, 2))))),
  heart = with(survival::heart, data.frame(start, time = stop, event, age = round(age, 4), surgery, id,
                                           transplant = as.integer(transplant == "1"), w = 1 + id %% 3)),
  cgd = with(survival::cgd, data.frame(start = tstart, time = tstop, event = status, id, age, steroids,
                                       treated = as.integer(treat != "placebo"), region = as.character(hos.cat)))
)
for (name in names(data)) write.csv(data[[name]], paste0(name, ".csv"), row.names = FALSE)
data$rossi <- read.csv("rossi.csv")

cox <- function(set, formula, time = "time", entry = NULL, strata = NULL, weights = NULL, ties = "efron", ...) {
  d <- data[[set]]
  d$case_weight <- if (is.null(weights)) 1 else d[[weights]]
  outcome <- sprintf("Surv(%s)", paste(c(entry, time, "event"), collapse = ", "))
  right <- paste(c(formula, sprintf("strata(%s)", strata)), collapse = " + ")
  do.call(coxph, list(as.formula(paste(outcome, "~", right)), d, weights = d$case_weight, ties = ties, x = TRUE,
                      eps = 1e-12, toler.chol = 1e-13, iter.max = 100, ...))
}
zph <- function(set, formula, transform = "km", ...) {
  table <- cox.zph(cox(set, formula, ...), transform = transform)$table
  list(set = set, formula = formula, transform = transform, options = list(...), terms = I(rownames(table)),
       chisq = I(unname(table[, "chisq"])), df = I(unname(table[, "df"])), p = I(unname(table[, "p"])))
}

rossi <- "fin + age + race + wexp + mar + paro + prio"
vet <- "trt + cell + karno + age"
models <- list()
for (transform in c("km", "rank", "identity", "log")) for (ties in c("efron", "breslow")) {
  models <- c(models, list(
    zph("rossi", rossi, transform, ties = ties),
    zph("veteran", "trt + karno + age", transform, ties = ties, strata = "cell", entry = "entry")))
}
models <- c(models, list(
  zph("veteran", vet), zph("veteran", vet, "log", ties = "breslow"),
  zph("veteran", vet, time = "coarse"), zph("veteran", vet, "rank", time = "coarse", ties = "breslow"),
  zph("veteran", "trt + karno + trt:karno"), zph("veteran", "cell + karno + cell:karno", "rank"),
  zph("veteran", vet, "identity", weights = "w"), zph("veteran", vet, "log", weights = "w", time = "coarse"),
  zph("lung", "age + sex + ecog"), zph("lung", "age + sex + ecog", "rank", strata = "inst"),
  zph("lung", "age + ecog", "log", strata = "sex", weights = "w", ties = "breslow"),
  zph("lung", "age + sex + ecog", entry = "entry"),
  zph("heart", "age + surgery + transplant", entry = "start"),
  zph("heart", "age + transplant", "rank", entry = "start", strata = "surgery"),
  zph("heart", "age + surgery + transplant", "log", entry = "start", weights = "w"),
  zph("cgd", "treated + age + region", entry = "start"),
  zph("cgd", "treated + age + steroids", "identity", entry = "start", strata = "region", ties = "breslow")
))

logrank <- function(set, group, strata = NULL, rho = 0) {
  right <- paste(c(group, sprintf("strata(%s)", strata)), collapse = " + ")
  chisq <- survdiff(as.formula(paste("Surv(time, event) ~", right)), data[[set]], rho = rho)$chisq
  list(set = set, group = group, strata = strata, rho = rho, chisq = chisq)
}
# With exact ties, the Cox score test is the log-rank test.
score <- function(set, group, formula, strata = NULL) {
  fit <- suppressWarnings(cox(set, formula, entry = "entry", strata = strata, ties = "exact"))
  list(set = set, group = group, strata = strata, chisq = fit$score)
}
means <- summary(survfit(Surv(time, event) ~ sex, data$lung), rmean = 600)$table
late <- summary(survfit(Surv(entry, time, event) ~ sex, data$lung), rmean = 600)$table
process <- function(d) {
  unname(gof(phreg(as.formula(paste("Surv(time, event) ~", rossi)), d), n.sim = 20000)$res[, 2])
}
set.seed(1)

write_json(list(
  survival_version = as.character(packageVersion("survival")),
  zph = models,
  survdiff = list(logrank("veteran", "cell"), logrank("veteran", "cell", "trt"), logrank("veteran", "trt", "cell"),
                  logrank("veteran", "cell", "trt", 1), logrank("lung", "sex", "inst"), logrank("lung", "inst"),
                  logrank("lung", "ecog", "sex", 0.5)),
  entry = list(score("veteran", "trt", "trt"), score("veteran", "cell", "cell"), score("lung", "sex", "sex", "ecog")),
  trend = score("lung", "ecog", "ecog")$chisq,
  rmst = list(mean = unname(means[, "rmean"]), se = unname(means[, "se(rmean)"]), late_mean = unname(late[, "rmean"])),
  robust_se = list(
    cluster = unname(sqrt(diag(vcov(cox("cgd", "treated + age", entry = "start", cluster = data$cgd$id))))),
    fraction = unname(sqrt(diag(vcov(cox("veteran", "karno + age", time = "coarse", strata = "trt", weights = "fraction")))))),
  mets = list(tied = process(data$rossi), reversed = process(data$rossi[432:1, ]),
              untied = process(transform(data$rossi, time = time + seq_along(time) / 1000)))
), "reference.json", digits = NA, auto_unbox = TRUE, null = "null", pretty = TRUE)
