# The marginal likelihood of a multilevel brms model, beside bridgesampling's on rstan's own draws.
#
#     Rscript examples/benchmarks/brms_bridge.R
suppressMessages(library(brms))
source(system2("stanbounce", "brms", stdout = TRUE))

formula <- Reaction ~ Days + (Days | Subject)
priors <- c(prior(normal(300, 50), class = Intercept), prior(normal(0, 20), class = b),
            prior(cauchy(0, 20), class = sd), prior(lkj(2), class = cor))

ours <- sapply(1:5, function(seed) {
  folder <- tempfile()
  brm_stanbounce(formula, lme4::sleepstudy, prior = priors, seed = seed, cores = 1, output = folder)
  found <- jsonlite::fromJSON(system2("stanbounce", c("marginal-likelihood", folder, "--json"), stdout = TRUE))
  c(log_value = found$log_value, error = found$error)
})
print(t(ours), digits = 7)

fit <- brm(formula, lme4::sleepstudy, prior = priors, warmup = 1000, iter = 6000, seed = 1, refresh = 0,
           save_pars = save_pars(all = TRUE))
set.seed(1)
theirs <- bridge_sampler(fit, method = "warp3", silent = TRUE)$logml
theirs <- c(theirs, bridge_sampler(fit, repetitions = 4, silent = TRUE)$logml)
cat("bridgesampling, warp3 and then four times normal:", sprintf("%.3f", theirs), "\n")
