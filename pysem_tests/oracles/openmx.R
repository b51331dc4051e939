# Ordinal models on OpenMx's own data. Writes each one's data, estimates, -2LL and CPU seconds into a folder.
suppressMessages(library(OpenMx))
mxOption(NULL, "Number of Threads", 1)
setwd(commandArgs(TRUE)[1])
as_factors <- function(table, names) {
  table[names] <- lapply(table[names], function(x) mxFactor(x, sort(unique(unlist(x)))))
  mxData(table, "raw")
}
run <- function(name, table, model) {
  write.csv(table, paste0(name, ".csv"), row.names = FALSE)
  seconds <- system.time(fit <- mxRun(model, silent = TRUE, suppressWarnings = TRUE))[["user.self"]]
  found <- data.frame(estimate = coef(fit), se = fit$output$standardErrors[, 1], minus2ll = fit$output$fit, seconds)
  write.csv(found, paste0(name, ".estimates"))
}
one_factor <- function(name, table, ordinal) {
  columns <- names(table)
  plain <- setdiff(columns, ordinal)
  counts <- sapply(table[ordinal], function(x) length(unique(na.omit(x))) - 1)
  starts <- unlist(lapply(counts, function(n) 1.3 * qnorm(seq_len(n) / (n + 1))))
  paths <- list(
    mxPath("f", columns, values = 0.7, labels = paste0("load_", columns)),
    mxPath(c("f", ordinal), arrows = 2, values = 1, free = FALSE),
    mxPath("one", c("f", ordinal), values = 0, free = FALSE),
    mxThreshold(ordinal, counts, TRUE, starts, paste0(rep(ordinal, counts), "_t", sequence(counts))))
  if (length(plain)) paths <- c(paths, mxPath(plain, arrows = 2, values = 1, labels = paste0("error_", plain)),
                                mxPath("one", plain, values = colMeans(table[plain]), labels = paste0("mean_", plain)))
  run(name, table, mxModel(name, type = "RAM", manifestVars = columns, latentVars = "f", paths, as_factors(table, ordinal)))
}
data(myFADataRaw, jointdata, twinData)
one_factor("ordinal", myFADataRaw[c("z1", "z2", "z3")], c("z1", "z2", "z3"))
if (length(commandArgs(TRUE)) > 1) {  # for the benchmark
  set.seed(1)
  items <- as.data.frame(matrix(findInterval(rnorm(500) + rnorm(2500), c(-1, 0, 1)), 500))
  one_factor("five_items", items, names(items))
}
one_factor("joint", jointdata, c("z2", "z4", "z5"))

# Body mass in three classes, in young women; without and with thresholds that move with age.
twins <- subset(twinData, zyg %in% c(1, 3) & !is.na(age) & !(is.na(bmi1) & is.na(bmi2)))
twins <- with(twins, data.frame(zyg, age = age / 10, y1 = findInterval(bmi1, c(21, 22)), y2 = findInterval(bmi2, c(21, 22))))
twin <- function(name, aged) {
  group <- function(name, zyg, kinship) {
    mxModel(name, as_factors(twins[twins$zyg == zyg, ], c("y1", "y2")), mxFitFunctionML(),
            mxMatrix("Full", 1, 2, TRUE, c(0.5, 0.1), c("a", "c"), name = "parts"),
            mxMatrix("Full", 2, 1, values = c(kinship, 1), name = "shares"),
            mxMatrix("Full", 2, 2, TRUE, c(0.1, 1.1), c("t1", "t2"), name = "base"),
            mxMatrix("Full", 1, 1, aged, 0, "b", name = "slope"),
            mxMatrix("Full", 1, 1, FALSE, 0, if (aged) "data.age" else NA, name = "years"),
            mxMatrix("Zero", 1, 2, name = "means"),
            mxAlgebra(rbind(cbind(1, parts %*% shares), cbind(parts %*% shares, 1)), name = "cov"),
            mxAlgebra(base + slope * years, name = "limits"),
            mxExpectationNormal("cov", "means", c("y1", "y2"), "limits"))
  }
  run(name, twins, mxModel(name, group("mz", 1, 1), group("dz", 3, 0.5), mxFitFunctionMultigroup(c("mz", "dz"))))
}
twin("twin", FALSE)
twin("twin_age", TRUE)
