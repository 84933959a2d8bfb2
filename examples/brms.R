# A brms model, sampled by stanbounce: Rscript examples/brms.R
library(brms)
source(system2("stanbounce", "brms", stdout = TRUE))

fit <- brm_stanbounce(Reaction ~ Days + (Days | Subject), lme4::sleepstudy, seed = 1)
print(summary(fit))
print(head(ranef(fit)$Subject[, , "Days"]))
predicted <- posterior_predict(fit)
effects <- conditional_effects(fit)
print(criterion <- loo(fit))
