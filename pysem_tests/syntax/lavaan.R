# For each NAME.txt in a folder, with its options in NAME.call: lavaan's data, estimates and fit indices, as CSV files.
suppressMessages(library(lavaan))
setwd(commandArgs(TRUE)[1])
HolzingerSwineford1939$half <- HolzingerSwineford1939$id / 100
holes <- HolzingerSwineford1939
holes$ageyr[seq(1, 301, 4)] <- NA
holes$x2[seq(2, 301, 7)] <- NA
tables <- list(hs = HolzingerSwineford1939, democracy = PoliticalDemocracy, growth = Demo.growth, holes = holes)
for (name in names(tables)) write.csv(tables[[name]], paste0(name, ".csv"), row.names = FALSE)
for (name in sub(".txt", "", list.files(pattern = "txt$"), fixed = TRUE)) {
  call <- strsplit(readLines(paste0(name, ".call")), ",")
  options <- list(paste(readLines(paste0(name, ".txt")), collapse = "\n"), data = tables[[call[[1]]]], missing = "ml",
                  fixed.x = FALSE, std.lv = "std_lv" %in% call[[2]], em.h1.tol = 1e-10, control = list(rel.tol = 1e-13))
  if (length(call[[3]])) options <- c(options, list(group = "school", group.equal = call[[3]], group.partial = call[[4]]))
  fit <- suppressWarnings(do.call(if ("growth" %in% call[[2]]) "growth" else "sem", c(options, list(optim.force.converged = TRUE))))
  write.csv(parTable(fit), paste0(name, ".estimates"), row.names = FALSE)
  write.csv(unclass(fitMeasures(fit)), paste0(name, ".indices"))
}
