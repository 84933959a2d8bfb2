# A multilevel model and its ten-fold cross-validation. Time the whole process, once with each CmdStan:
#   time CMDSTAN="$(stanbounce cmdstan)" Rscript examples/benchmarks/brms_kfold.R [chicks | epilepsy]
suppressMessages(library(brms))
model <- switch(c(commandArgs(TRUE), "chicks")[1],
  chicks = list(log(weight) ~ poly(Time, 2) * Diet + (poly(Time, 2) | Chick), as.data.frame(ChickWeight)),
  epilepsy = list(count ~ zAge + zBase * Trt + (1 | patient) + (1 | obs), epilepsy, poisson())
)
set.seed(1)
fit <- do.call(brm, c(model, backend = "cmdstanr", refresh = 0))
print(kfold(fit, K = 10))
