# The peers of benchmark_categorical.py. Arguments: "lavaan", the data and the text; or "jags", the data, the number of
# draws and a file for them. Prints the CPU seconds, and for lavaan its scaled chi-square.
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[2])
if (arguments[1] == "lavaan") {
  suppressMessages(library(lavaan))
  fit <- function() fitMeasures(cfa(arguments[3], rows, ordered = TRUE), "chisq.scaled")
  fit()
  seconds <- system.time(chi2 <- fit())
  cat(sum(seconds[1:2]), chi2)
} else {
  # The first threshold is 0 and the mean is free, which mixes better in JAGS than the reverse.
  suppressMessages(library(rjags))
  y <- matrix(rows$y, length(unique(rows$id)), byrow = TRUE)
  k <- max(y)
  text <- paste("model {
    m ~ dnorm(0, 0.01); lag ~ dnorm(0, 0.1); sd_mean ~ dt(0, 0.1, 3) T(0,); sd_lag ~ dt(0, 1, 3) T(0,)
    cuts[1] <- 0", if (k > 1) "for (j in 2:k) { cuts[j] <- cuts[j - 1] + gap[j - 1]; gap[j - 1] ~ dunif(0, 10) }", "
    for (i in 1:n) {
      mu[i] ~ dnorm(m, pow(sd_mean, -2)); phi[i] ~ dnorm(lag, pow(sd_lag, -2))
      z[i, 1] ~ dnorm(mu[i], 0.8)
      for (t in 2:last) { z[i, t] ~ dnorm(mu[i] + phi[i] * (z[i, t - 1] - mu[i]), 1) }
      for (t in 1:last) { y[i, t] ~ dinterval(z[i, t], cuts) }
    }
  }", sep = "\n")
  starts <- lapply(1:2, function(seed) c(
    list(z = y - 0.5, mu = rowMeans(y) - 0.5, lag = 0.4, sd_mean = 0.8, sd_lag = 0.15,
         .RNG.name = "base::Mersenne-Twister", .RNG.seed = seed), if (k > 1) list(gap = rep(1, k - 1))))
  data <- c(list(y = y, n = nrow(y), last = ncol(y)), if (k > 1) list(k = k))
  seconds <- system.time({
    model <- jags.model(textConnection(text), data, starts, n.chains = 2, n.adapt = 300, quiet = TRUE)
    update(model, 300, progress.bar = "none")
    draws <- coda.samples(model, c("m", "lag", "sd_mean", "sd_lag", if (k > 1) "gap"), as.integer(arguments[3]), progress.bar = "none")
  })
  write.csv(as.matrix(draws), arguments[4], row.names = FALSE)
  cat(sum(seconds[1:2]))
}
