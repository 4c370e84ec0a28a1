# Writes mgcv_coefficients.csv and mgcv_curves.csv: the table in mgcv_table.csv, with fixed levels.
library(mgcv)
table <- read.csv("mgcv_table.csv", stringsAsFactors = TRUE)
fit <- gam(value ~ s(a) + s(b) + c + soil, data = table, method = "REML")
coefficients <- signif(summary(fit)$p.table[-1, 1:2], 6)
colnames(coefficients) <- c("estimate", "std_error")
write.csv(coefficients, "mgcv_coefficients.csv")
terms <- predict(fit, type = "terms", se.fit = TRUE)
curves <- data.frame(
  a = terms$fit[, "s(a)"], a_std = terms$se.fit[, "s(a)"],
  b = terms$fit[, "s(b)"], b_std = terms$se.fit[, "s(b)"]
)
write.csv(signif(curves, 6), "mgcv_curves.csv", row.names = FALSE)
