# The CPU seconds of lme4's equations for a multilevel VAR, as mlVAR sets them up with orthogonal random effects.
suppressMessages(library(lme4))
d <- read.csv(commandArgs(TRUE)[1])
columns <- setdiff(names(d), c("id", "day", "beep"))
before <- match(paste(d$id, d$day, d$beep - 1), paste(d$id, d$day, d$beep))
for (v in columns) d[[paste0("lag_", v)]] <- (d[[v]] - ave(d[[v]], d$id, FUN = function(x) mean(x, na.rm = TRUE)))[before]
lags <- paste0("lag_", columns, collapse = " + ")
equations <- function() for (v in columns) lmer(as.formula(paste0(v, " ~ ", lags, " + (", lags, " || id)")), d, REML = FALSE)
cat(system.time(suppressMessages(suppressWarnings(equations())))[["user.self"]])
