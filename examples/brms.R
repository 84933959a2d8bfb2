# A brms model, sampled by stanbounce: Rscript examples/brms.R
library(brms)
options(brms.backend = "cmdstanr"); cmdstanr::set_cmdstan_path(system2("stanbounce", "cmdstan", stdout = TRUE))

fit <- brm(Reaction ~ Days + (Days | Subject), lme4::sleepstudy, seed = 1)
print(summary(fit))
print(head(ranef(fit)$Subject[, , "Days"]))
predicted <- posterior_predict(fit)
effects <- conditional_effects(fit)
print(criterion <- loo(fit))
