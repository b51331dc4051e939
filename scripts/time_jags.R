# The reference case hierarchical_var in JAGS. Arguments: its data file, the number of draws, a file for the draws.
suppressMessages(library(rjags))
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[1])
rows <- rows[order(rows$id, rows$time), ]
n <- length(unique(rows$id))
wide <- function(column) matrix(rows[[column]], n, byrow = TRUE)
y <- array(c(wide("y1"), wide("y2")), c(n, nrow(rows) / n, 2))

# A subject's b holds, for each equation: lag 1 (two), lag 2 (two), delta, mu. The states s are centred on mu.
text <- "model {
  for (j in 1:2) {
    for (k in 1:6) { m[j, k] ~ dnorm(0, 1e-6); p[j, k] ~ dgamma(0.5, 0.5) }
    error[j] ~ dgamma(0.5, 0.5)
    innovation[j] ~ dgamma(0.5, 0.5)
    for (i in 1:n) {
      for (k in 1:6) { b[i, j, k] ~ dnorm(m[j, k], p[j, k]) }
      for (t in 1:2) { s[i, t, j] ~ dnorm(b[i, j, 6], 1 / 30) }
      for (t in 2:last) {
        s[i, t + 1, j] ~ dnorm(b[i, j, 6] + b[i, j, 5] * z[i, t]
          + b[i, j, 1] * (s[i, t, 1] - b[i, 1, 6]) + b[i, j, 2] * (s[i, t, 2] - b[i, 2, 6])
          + b[i, j, 3] * (s[i, t - 1, 1] - b[i, 1, 6]) + b[i, j, 4] * (s[i, t - 1, 2] - b[i, 2, 6]), innovation[j])
      }
      for (t in 1:last) { y[i, t, j] ~ dnorm(s[i, t + 1, j], error[j]) }
    }
  }
}"
b <- array(0, c(n, 2, 6))
b[, , 6] <- apply(y, c(1, 3), mean)
starts <- lapply(1:2, function(seed) {
  list(b = b, m = apply(b, 2:3, mean), s = y[, c(1, seq_len(dim(y)[2])), ], error = c(0.1, 0.1),
       innovation = c(0.1, 0.1), .RNG.name = "base::Mersenne-Twister", .RNG.seed = seed)
})
data <- list(y = y, z = wide("z_lag1"), n = n, last = dim(y)[2])
model <- jags.model(textConnection(text), data, starts, n.chains = 2, n.adapt = 0, quiet = TRUE)
update(model, 400, progress.bar = "none")
draws <- coda.samples(model, c("m", "p", "error", "innovation"), as.integer(arguments[2]), progress.bar = "none")
write.csv(as.matrix(draws), arguments[3], row.names = FALSE)
