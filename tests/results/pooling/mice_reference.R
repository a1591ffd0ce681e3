# Writes mice_reference.json, which the tests read in place of running R:
#   Rscript mice_reference.R > mice_reference.json
suppressMessages(library(mice))
imputed <- mice(nhanes, m = 5, seed = 1, printFlag = FALSE)
fits <- with(imputed, lm(chl ~ age + bmi))
pooled <- pool(fits)
shown <- summary(pooled, conf.int = TRUE)
each <- fits$analyses
gap <- c(0, 1, -10)
one <- pool.scalar(sapply(each, \(f) gap %*% coef(f)), sapply(each, \(f) gap %*% vcov(f) %*% gap), 25, 3)
values <- list(
  params = sapply(each, coef), cov = sapply(each, vcov), estimate = shown$estimate,
  std_error = shown$std.error, df = shown$df, p_value = shown$p.value, conf_low = shown$conf.low,
  conf_high = shown$conf.high, fmi = pooled$pooled$fmi, lambda = pooled$pooled$lambda,
  contrast = c(one$qbar, sqrt(one$t), one$df), D1 = D1(fits, with(imputed, lm(chl ~ 1)))$result[1:4]
)
lines <- sapply(values, \(x) paste(sprintf("%.12g", x), collapse = ", "))
cat("{", paste0('"', names(lines), '": [', lines, "]", collapse = ",\n"), "}\n", sep = "")
