data <- as.matrix(read.table("data.txt"))
X <- data[, -ncol(data)]
y <- data[, ncol(data)]
family <- binomial()
start <- glm.fit(X, y, family = family)$coefficients
refit <- function(X, rows) glm.fit(X[rows, ], y[rows], start = start, family = family)$coefficients
print(t(apply(boot::boot(X, refit, R = 2000)$t, 2, quantile, c(0.025, 0.975))))
cat(sprintf("%.17g", start), "\n")
