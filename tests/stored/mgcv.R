# Writes mgcv.csv: the additive fit, by REML and without a field, of the table in mgcv_table.csv.
library(mgcv)
table <- read.csv("mgcv_table.csv", stringsAsFactors = TRUE)
fit <- gam(value ~ s(a) + s(b) + c + s(soil, bs = "re"), data = table, method = "REML")
whole <- predict(fit, se.fit = TRUE)
terms <- predict(fit, type = "terms")
result <- data.frame(
  mean = whole$fit, std = whole$se.fit, a = terms[, "s(a)"], b = terms[, "s(b)"], c = terms[, "c"],
  soil = terms[, "s(soil)"], noise = sqrt(fit$sig2)
)
write.csv(signif(result, 6), "mgcv.csv", row.names = FALSE)
