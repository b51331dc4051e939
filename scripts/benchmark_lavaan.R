# Prints the CPU seconds and -2LL of lavaan on a folder's model.txt and data.csv, with standard errors and no more.
suppressMessages(library(lavaan))
folder <- commandArgs(trailingOnly = TRUE)[1]
rows <- read.csv(file.path(folder, "data.csv"))
text <- readLines(file.path(folder, "model.txt"), warn = FALSE)
for (run in seq_len(if (anyNA(rows)) 1 else 2)) {
  spent <- system.time(fit <- cfa(text, rows, missing = if (anyNA(rows)) "ml" else "listwise", meanstructure = TRUE,
                                  test = "none", baseline = FALSE, h1 = FALSE))
}
cat(spent[[1]] + spent[[2]], format(-2 * fit@loglik$loglik, digits = 12), "\n")
