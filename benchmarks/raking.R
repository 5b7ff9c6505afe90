# Prints the seconds that a number of resamples take, or with "check" the estimates on those in counts.txt.
suppressMessages(library(survey))
arguments <- commandArgs(TRUE)
data <- read.table(file.path(arguments[1], "data.txt"))
names(data) <- c("rel", "local", "stage", "age", "unfav", paste0("a", 1:6))
n <- nrow(data)
fit <- function(rows, tolerance) {
  drawn <- transform(data[rows, ], id = seq_len(n), cell = interaction(rel, local))
  design <- twophase(list(~id, ~id), strata = list(NULL, ~cell), subset = ~ !is.na(unfav), data = drawn, method = "approx")
  raked <- calibrate(design, ~ cell + a1 + a2 + a3 + a4 + a5 + a6, phase = 2, calfun = "raking", epsilon = tolerance)
  coef(svyglm(rel ~ unfav + factor(stage) + age, raked, family = quasibinomial()))
}
if (arguments[2] == "check") {
  counts <- as.matrix(read.table(file.path(arguments[1], "counts.txt")))
  cat(sprintf("%.17g", apply(counts, 1, function(each) fit(rep(seq_len(n), each), 1e-11))))
} else {
  replicates <- as.integer(arguments[2])
  cat(system.time(for (each in seq_len(replicates)) fit(sample.int(n, replace = TRUE), 1e-7))[["elapsed"]])
}
