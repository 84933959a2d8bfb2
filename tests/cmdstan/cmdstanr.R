# cmdstanr against the stand-in. Each check stops R if it fails.
said <- function(code) paste(capture.output(invisible(tryCatch(
  withCallingHandlers(code, message = function(m) { cat(conditionMessage(m)); invokeRestart("muffleMessage") }),
  error = function(e) cat(format(e), conditionMessage(e))))), collapse = "\n")
near <- function(found, truth, error) if (!all(abs(found - truth) < error)) stop(toString(found), " is not ", toString(truth))

example <- file.path(cmdstan_path(), "examples", "bernoulli")
dir.create(here <- file.path(getwd(), "with space"))
model <- cmdstan_model(file.path(example, "bernoulli.stan"), dir = here)
data <- list(N = 10, y = c(1, 1, rep(0, 8)))  # The posterior is beta(3, 9).
fit <- model$sample(data, seed = 1, save_warmup = TRUE, iter_warmup = 301, thin = 2, adapt_delta = 0.9,
                    init = lapply(1:4 / 5, function(theta) list(theta = theta)))
table <- fit$summary("theta", mean, posterior::mcse_mean)
near(table[[2]], 0.25, 4 * table[[3]])
near(unlist(fit$inv_metric()), trigamma(3) + trigamma(9), 0.2)
stopifnot(
  dim(fit$draws(inc_warmup = TRUE)) == c(151 + 500, 4, 2),
  fit$diagnostic_summary()$num_divergent == 0,
  nzchar(fit$metadata()$stanbounce_version),
  fit$time()$chains$total > 0,
  grepl("theta", said(fit$cmdstan_summary())),
  grepl("no problems detected", said(fit$cmdstan_diagnose())),
  dim(rstan::read_stan_csv(fit$output_files())) == c(500, 4, 2)
)

mode <- model$optimize(data, seed = 1, jacobian = TRUE)
near(mode$mle(), 3 / 12, 1e-3)
near(mean(qlogis(model$laplace(data, seed = 1, mode = mode)$draws("theta"))), log(1 / 3), 0.1)
near(mean(model$variational(data, seed = 1)$draws("theta")), 0.25, 0.06)
paths <- model$pathfinder(data, seed = 1)
near(mean(paths$draws("theta")), 0.25, 0.03)
stopifnot(grepl("warning from stanbounce: .*ESS", said(
  short <- model$sample(data, seed = 1, init = paths, chains = 2, parallel_chains = 2, iter_sampling = 30, refresh = 0))))
stopifnot(dim(rstan::read_stan_csv(short$output_files())) == c(30, 2, 2))

writeLines("real twice(real x) { return 2 * x; }", file.path(here, "twice.stan"))
writeLines("functions {\n#include twice.stan\n} parameters { real theta; } generated quantities { real t = twice(theta); }",
           file.path(here, "more.stan"))
more <- cmdstan_model(file.path(here, "more.stan"))
near(more$generate_quantities(short)$draws("t"), 2 * short$draws("theta"), 1e-6)

stopifnot(
  grepl("'y'", said(suppressWarnings(model$sample(list(N = 3, y = c(1, 0)), chains = 1)))),
  grepl("line 1", said(cmdstan_model(write_stan_file("parameters { real x }")))),
  grepl("stanbounce writes no C\\+\\+", said(more$expose_functions())),
  grepl("stanbounce writes no C\\+\\+", said(fit$init_model_methods())),
  grepl("needs a real CmdStan", said(model$format())),
  grepl("USER_HEADER", said(cmdstan_model(write_stan_file("functions { real f(real x); }"), user_header = file.path(here, "twice.stan"))))
)
