# Writes lavaan's own data sets into a folder, then runs the script cases.R that lies there.
suppressMessages(library(lavaan))
set.seed(0)
setwd(commandArgs(TRUE)[1])
hs <- transform(HolzingerSwineford1939, half = id / 100, class = id %% 43, w = 0.3 + (id %% 7) / 3 + (x1 > 5))
hs <- transform(hs, kind = c("a", "b", "c")[1 + id %% 3], x2x3 = x2 * x3)
holes <- hs
holes$ageyr[seq(1, 301, 4)] <- NA
holes$x2[seq(2, 301, 7)] <- NA
holes$x5[hs$x4 > 4 & hs$id %% 2 == 0] <- NA
democracy <- transform(PoliticalDemocracy, w = 1 + (seq_len(75) %% 4))
growth <- transform(Demo.growth, w = exp(x1 / 3))
twolevel <- Demo.twolevel[Demo.twolevel$cluster <= 80, ]
# Ratings with five, three and two categories, and one test left as it is.
rated <- function(data) {
  cuts <- list(c(-1.3, -0.4, 0.4, 1.2), c(-0.6, 0.6), 0.2)
  for (k in 1:9) data[[paste0("u", k)]] <- findInterval(scale(data[[paste0("x", k)]]), cuts[[1 + (k - 1) %% 3]]) + 1
  data
}
ratings <- rated(hs)
gaps <- rated(holes)
for (name in c("ratings", "gaps", "hs", "holes", "democracy", "growth", "twolevel")) write.csv(get(name), paste0(name, ".csv"), row.names = FALSE)

# With pysem's defaults, unless others are given, and tight tolerances.
run <- function(name, fun, data, ...) {
  given <- list(model = readLines(paste0(name, ".txt")), ...)
  if (!is.null(data)) given$data <- data
  usual <- list(missing = "ml", fixed.x = FALSE, em.h1.tol = 1e-10, optim.force.converged = TRUE,
                control = list(rel.tol = 1e-13))
  given$model <- paste(given$model, collapse = "\n")
  fit <- suppressWarnings(do.call(fun, modifyList(usual, given)))
  table <- parTable(fit)
  table <- table[!table$op %in% c("==", "<", ">"), ]
  standard <- suppressWarnings(standardizedSolution(fit, remove.eq = TRUE, remove.ineq = TRUE))
  write.csv(cbind(table, std = standard$est.std, std_se = standard$se), paste0(name, ".estimates"), row.names = FALSE)
  write.csv(unclass(suppressWarnings(fitMeasures(fit))), paste0(name, ".indices"))
  fit
}
keep <- function(name, table) write.csv(as.data.frame(table), paste0(name, ".table"), row.names = FALSE)
source("cases.R")
