# R's boot with a warm-started glm.fit. Prints the seconds for a number of replicates,
# or, given "check", the coefficients for each shared resample.
arguments <- commandArgs(trailingOnly = TRUE)
data <- as.matrix(read.table(file.path(arguments[1], "data.txt")))
X <- data[, -ncol(data)]
y <- data[, ncol(data)]
family <- binomial()
start <- glm.fit(X, y, family = family)$coefficients
refit <- function(X, rows) glm.fit(X[rows, ], y[rows], start = start, family = family)$coefficients

if (arguments[2] == "check") {
  counts <- as.matrix(read.table(file.path(arguments[1], "counts.txt")))
  cat(sprintf("%.17g", apply(counts, 1, function(each) refit(X, rep(seq_along(y), each)))))
} else {
  cat(system.time(boot::boot(X, refit, R = as.integer(arguments[2])))[["elapsed"]])
}
