# Prints the seconds that svyglm takes, then its estimates and standard errors. Making the design is not timed.
suppressMessages(library(survey))
arguments <- commandArgs(TRUE)
sizes <- setNames(as.list(as.numeric(arguments[-1])), c("n", "p", "replicates", "rho", "count"))
terms <- paste0("x", seq_len(sizes$p - 1))
names <- c(terms, "y", "w", paste0("rep", seq_len(sizes$replicates)))
values <- readBin(file.path(arguments[1], "data.bin"), "double", sizes$n * length(names))
data <- setNames(as.data.frame(matrix(values, sizes$n)), names)
design <- svrepdesign(
  data = data, weights = ~w, repweights = "rep[0-9]+", type = "Fay", rho = sizes$rho, mse = TRUE
)
formula <- reformulate(terms, "y")
seconds <- system.time(
  for (each in seq_len(sizes$count)) fit <- svyglm(formula, design, family = quasibinomial())
)[["elapsed"]]
cat(sprintf("%.17g", c(seconds, coef(fit), SE(fit))))
