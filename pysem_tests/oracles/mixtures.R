# OpenMx's mixtures, for mixtures.py. Arguments: a case, its data as CSV, and how often to run it.
# Prints the median CPU seconds of a run, -2LL, and each parameter's name, estimate and standard error.
suppressMessages(library(OpenMx))
mxOption(NULL, "Number of Threads", 1)
arguments <- commandArgs(trailingOnly = TRUE)
table <- read.csv(arguments[2])

growth <- function(k) {
  waves <- ncol(table)
  first <- table[[1]]
  part <- function(j) {
    own <- function(label) paste0(label, "_", j)
    mxModel(
      own("class"),
      mxMatrix("Full", waves, 2, values = c(rep(1, waves), 1:waves - 1), name = "L"),
      mxMatrix("Symm", 2, 2, TRUE, c(var(first, na.rm = TRUE) / 3, 0, 0.5), own(c("vi", "cis", "vs")), name = "Psi"),
      mxMatrix("Diag", waves, waves, TRUE, var(first, na.rm = TRUE) / 3, "error", name = "Theta"),
      mxMatrix("Full", 2, 1, TRUE, c(mean(first, na.rm = TRUE) + (j - 1.5) * sd(first, na.rm = TRUE), 1),
               own(c("mi", "ms")), name = "alpha"),
      mxAlgebra(L %*% Psi %*% t(L) + Theta, name = "cov"),
      mxAlgebra(t(L %*% alpha), name = "means"),
      mxExpectationNormal("cov", "means", names(table)),
      mxFitFunctionML(vector = TRUE)
    )
  }
  mxModel(
    "growth", lapply(1:k, part), mxData(table, "raw"),
    mxMatrix("Full", 1, k, 1:k < k, 0, paste0("logit_", 1:k), name = "weights"),
    mxExpectationMixture(paste0("class_", 1:k), "weights", scale = "softmax"), mxFitFunctionML()
  )
}

hidden <- function(k) {
  part <- function(j) {
    mxModel(
      paste0("state_", j),
      mxMatrix("Full", 1, 1, TRUE, 2 * j - k, paste0("mean_", j), name = "means"),
      mxMatrix("Full", 1, 1, TRUE, 1, paste0("variance_", j), lbound = 1e-3, name = "cov"),
      mxExpectationNormal("cov", "means", "y"), mxFitFunctionML(vector = TRUE)
    )
  }
  moves <- outer(1:k, 1:k, function(to, from) paste0("to", to, "_", from))  # a column is where a move begins
  mxModel(
    "hidden", lapply(1:k, part), mxData(table, "raw"),
    mxMatrix("Unit", k, k, name = "ones"), mxMatrix("Iden", k, k, name = "I"),
    mxAlgebra(log(solve(I - exp(moves) / (ones %*% exp(moves)) + ones) %*% ones[, 1]), name = "first"),
    mxMatrix("Full", k, k, diag(k) == 0, -2 * (1 - diag(k)), moves, name = "moves"),
    mxExpectationHiddenMarkov(paste0("state_", 1:k), "first", "moves", scale = "softmax"), mxFitFunctionML()
  )
}

model <- switch(arguments[1], growth = growth(2), hidden = hidden(3))
seconds <- c()
for (run in 1:as.integer(arguments[3])) {
  seconds[run] <- sum(system.time(fit <- suppressWarnings(mxRun(model, silent = TRUE)))[1:2])
}
cat(median(seconds), format(fit$output$fit, digits = 14), "\n")
write.table(cbind(coef(fit), fit$output$standardErrors), col.names = FALSE, quote = FALSE)
