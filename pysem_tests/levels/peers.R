# Two-level models by lavaan, and nested and crossed ones by lme4, with their data, as CSV files in a folder.
suppressMessages({library(lavaan); library(lme4)})
setwd(commandArgs(TRUE)[1])
write.csv(Demo.twolevel, "twolevel.csv", row.names = FALSE)
for (name in sub(".txt", "", list.files(pattern = "txt$"), fixed = TRUE)) {
  fit <- sem(paste(readLines(paste0(name, ".txt")), collapse = "\n"), Demo.twolevel, cluster = "cluster", fixed.x = FALSE)
  write.csv(parTable(fit), paste0(name, ".estimates"), row.names = FALSE)
  write.csv(unclass(fitMeasures(fit)), paste0(name, ".indices"))
}
mixed <- function(name, formula, data) {
  fit <- lmer(formula, data, REML = FALSE)
  write.csv(data, paste0(name, ".csv"), row.names = FALSE)
  write.csv(c(deviance(fit), fixef(fit), as.data.frame(VarCorr(fit))$sdcor), paste0(name, ".lme4"))
}
mixed("slopes", Reaction ~ Days + (Days | Subject), sleepstudy)
mixed("nested", strength ~ (1 | sample) + (1 | batch), Pastes)
mixed("crossed", diameter ~ (1 | plate) + (1 | sample), Penicillin)
