# Prints the seconds that a number of resamples take, or with "check" the estimates on those in counts.txt.
arguments <- commandArgs(TRUE)
data <- as.matrix(read.table(file.path(arguments[1], "data.txt")))
n <- nrow(data)
X <- data[, seq_len(ncol(data) - 2)]
y <- survival::Surv(data[, ncol(data) - 1], data[, ncol(data)])
control <- survival::coxph.control()
fit <- function(rows, start) {
  survival::coxph.fit(X[rows, ], y[rows, ], NULL, NULL, start, control, NULL, "efron", NULL, resid = FALSE)$coefficients
}
start <- fit(seq_len(n), NULL)
if (arguments[2] == "check") {
  counts <- as.matrix(read.table(file.path(arguments[1], "counts.txt")))
  cat(sprintf("%.17g", apply(counts, 1, function(each) fit(rep(seq_len(n), each), start))))
} else {
  replicates <- as.integer(arguments[2])
  cat(system.time(for (each in seq_len(replicates)) fit(sample.int(n, replace = TRUE), start))[["elapsed"]])
}
