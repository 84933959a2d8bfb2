# brms against the stand-in. Each check stops R if it fails. The argument is examples/brms.R, which makes `fit`.
source(commandArgs(TRUE)[1])
said <- function(code) paste(capture.output(invisible(tryCatch(
  suppressWarnings(suppressMessages(code)), error = function(e) cat(format(e), conditionMessage(e))))), collapse = "\n")
near <- function(found, truth, error) if (!all(abs(found - truth) < error)) stop(toString(found), " is not ", toString(truth))
sleep <- lme4::sleepstudy

# lme4 takes the scales as known, and has no priors.
theirs <- coef(summary(lme4::lmer(Reaction ~ Days + (Days | Subject), sleep)))
near(fixef(fit)[, 1], theirs[, 1], 0.15 * theirs[, 2])
near(fixef(fit)[, 2], theirs[, 2], 0.2 * theirs[, 2])
stopifnot(nzchar(attributes(fit$fit)$metadata$metadata$stanbounce_version), inherits(pp_check(fit, ndraws = 3), "ggplot"))

six <- function() brm(Reaction ~ Days + (1 | Subject), sleep, chains = 6, cores = 2, iter = 800, seed = 1, file = "six",
                      control = list(adapt_delta = 0.95, max_treedepth = 12), threads = threading(2), refresh = 0)
first <- six()
stopifnot(nchains(first) == 6, ndraws(first) == 2400, max(rhat(first)) < 1.03, identical(as.matrix(six()), as.matrix(first)),
          !anyDuplicated(as.array(first)[400, , "b_Days"]), nrow(nuts_params(first)) == 6 * 2400)
near(fixef(first)["Days", 1], theirs["Days", 1], 0.1)

steeper <- update(fit, newdata = transform(sleep, Reaction = Reaction + 5 * (Days - 4.5)), seed = 1, refresh = 0)
near(fixef(steeper)["Days", 1], theirs["Days", 1] + 5, 0.25)
plain <- update(fit, Reaction ~ Days, seed = 1, refresh = 0)
near(fixef(plain)["Days", 2], coef(summary(lm(Reaction ~ Days, sleep)))["Days", 2], 0.1)

set.seed(1)
smoothed <- loo(plain)
near(kfold(plain, K = 3)$estimates[1, 1], smoothed$estimates[1, 1], 6)
worst <- which.max(smoothed$diagnostics$pareto_k)
exact <- reloo(plain, smoothed, k_threshold = smoothed$diagnostics$pareto_k[worst] - 1e-9)
near(exact$pointwise[worst, 1], smoothed$pointwise[worst, 1], 0.1)
stopifnot(exact$pointwise[worst, 1] != smoothed$pointwise[worst, 1])

for (algorithm in c("pathfinder", "laplace", "meanfield")) {
  look <- brm(y ~ x, data.frame(x = scale(sleep$Days), y = scale(sleep$Reaction)), algorithm = algorithm, seed = 1)
  near(fixef(look)["x", 1], cor(sleep$Days, sleep$Reaction), 0.1)
}

stopifnot(
  grepl("warning from stanbounce: .*ESS", said(update(plain, iter = 1020, warmup = 1000, chains = 1, refresh = 0))),
  grepl("Error: .*sigma", said(update(plain, chains = 1, init = list(list(sigma = -1))))),
  grepl("stanbounce writes no C\\+\\+", said(expose_functions(fit)))
)

source(system2("stanbounce", "brms", stdout = TRUE))
warned <- character()
raw <- withCallingHandlers(
  brm_stanbounce(Reaction ~ Days, sleep, gaussian(), prior = prior(normal(-50, 0.01)), rename = FALSE, chains = 2,
                 draws = 20, thin = 3, target_accept = 0.9, seed = 1),
  warning = function(w) { warned <<- c(warned, conditionMessage(w)); invokeRestart("muffleWarning") })
near(as.matrix(raw$fit)[, "b[1]"], rep(-50, 40), 0.1)
failure <- function(...) said(brm_stanbounce(Reaction ~ Days, sleep, ...))
stopifnot(
  any(grepl("ESS", warned)), ndraws(raw) == 40,
  grepl("unused argument.*priors", failure(priors = prior(normal(0, 1)))),
  grepl("Cannot find", failure(command = "nowhere")),
  grepl("stanbounce sample", failure(output = "out")),
  grepl("NA", failure(stanvars = stanvar(c(1, NA), "gap"))),
  grepl("`kind` holds a factor", failure(stanvars = stanvar(factor(c(7, 9)), "kind", "array[2] int kind;")))
)
