# Writes emmeans.csv, the reference of test_adjusted.py: Rscript emmeans.R
# It was run with emmeans 2.0.4. The data and the numbers are those of tests/trial.py.
library(emmeans)
library(splines)

row <- 0:239
group <- row %/% 4
pick <- function(text) factor(strsplit(text, "")[[1]][group %% nchar(text) + 1])
data <- data.frame(
  t = row %% 4 * 2 + (row * 7) %% 11 / 6, x = sin(row) + 2, arm = pick("aaabbcc"),
  site = pick("uuuvvvvwwuv"), sex = pick("fffmm"), old = as.numeric(group %% 13 < 4), y = 1
)
right <- "arm * site + sex + old + bs(t, df = 4) + x + arm:x + offset(log(x))"
grid <- function(left, ...) {
  formula <- as.formula(paste(left, "~", right))
  place <- seq_len(ncol(model.matrix(formula, data)))
  sd <- 0.05 + place %% 3 / 50
  cov <- outer(sd, sd) * 0.5^abs(outer(place, place, "-"))
  # These terms hold the spline's knots.
  terms <- terms(model.frame(formula, data))
  qdrg(terms, data, coef = sin(2 * place) / 4, vcov = cov, df = 49, ...)
}

out <- NULL
keep <- function(case, object, ...) {
  s <- as.data.frame(summary(object, infer = TRUE, ...))
  at <- match("SE", names(s))
  out <<- rbind(out, data.frame(
    case, estimate = s[[at - 1]], se = s$SE, lower = s$lower.CL, upper = s$upper.CL, p = s$p.value
  ))
}
for (weights in c("equal", "proportional")) {
  name <- function(case) paste(weights, case)
  means <- function(grid, specs) emmeans(grid, specs, weights = weights)
  arms <- means(grid("y"), ~arm)
  keep(name("arms"), arms)
  for (adjust in c("none", "holm", "bonferroni", "sidak", "tukey", "hochberg", "fdr")) {
    keep(name(adjust), contrast(arms, "revpairwise"), adjust = adjust)
  }
  keep(name("control"), contrast(arms, "trt.vs.ctrl", ref = 2), adjust = "holm")
  keep(name("consecutive"), contrast(arms, "consec"), adjust = "holm")
  keep(name("mean"), contrast(arms, "eff"), adjust = "holm")
  keep(name("custom"), contrast(arms, list(u = c(-1, .5, .5), v = c(0, 1, -1))), adjust = "holm")
  cells <- means(grid("y"), ~ arm | site)
  keep(name("cells"), cells)
  keep(name("simple"), contrast(cells, "revpairwise"), adjust = "tukey")
  keep(name("all"), contrast(cells, "revpairwise"), by = NULL, adjust = "holm")
  both <- contrast(cells, interaction = "revpairwise", by = NULL)
  keep(name("interaction"), both, adjust = "holm")
  keep(name("spline"), means(grid("y", at = list(t = c(1, 4, 7), x = 1.5)), ~ arm | t))
  keep(name("some"), means(grid("y", at = list(site = c("u", "w"), sex = "m", t = c(2, 5))), ~arm))
  logged <- means(grid("log(y)"), ~arm)
  keep(name("logged"), logged, type = "response")
  keep(name("ratios"), contrast(logged, "revpairwise"), type = "response", adjust = "tukey")
  keep(name("regridded"), contrast(regrid(logged), "revpairwise"), adjust = "holm")
}
out[-1] <- signif(out[-1], 10)
write.csv(out, "emmeans.csv", row.names = FALSE, quote = FALSE)
