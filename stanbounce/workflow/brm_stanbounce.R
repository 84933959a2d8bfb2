#' Fit a brms model with stanbounce, and return a brmsfit.
#'
#' Load this file with: source(system2("stanbounce", "brms", stdout = TRUE))
#'
#' @param formula,data,... As for brms::brm: family, prior, data2, stanvars, sample_prior, save_pars and so on.
#' @param chains,draws,seed,cores As for stanbounce. `draws` is the number kept from each chain.
#' @param output A folder to keep the run in, for stanbounce's other commands.
#' @param args More arguments for `stanbounce sample`, such as c("--target-ess", "2000").
#' @param command The stanbounce program, if it is not on the PATH.
brm_stanbounce <- function(formula, data, ..., chains = NULL, draws = NULL, seed = NULL, cores = NULL,
                           output = NULL, args = character(), command = "stanbounce") {
  sampler_words <- c("iter", "warmup", "thin", "init", "inits", "control", "algorithm", "backend", "threads",
                     "opencl", "future", "fit", "file", "empty")
  if (length(refused <- intersect(names(list(...)), sampler_words))) {
    stop("`", refused[1], "` is for brm's own sampler. Use `draws`, or pass stanbounce's options in `args`.",
         call. = FALSE)
  }
  if (!nzchar(Sys.which(command))) {
    stop("Cannot find the program '", command, "'. Give its path as `command`.", call. = FALSE)
  }
  fit <- brms::brm(formula, data = data, ..., empty = TRUE)
  attr(fit$data, "data_name") <- substr(deparse(substitute(data))[1], 1, 50)

  folder <- tempfile("stanbounce")
  dir.create(folder)
  on.exit(unlink(folder, recursive = TRUE))
  path <- function(name) file.path(folder, name)
  writeLines(brms::stancode(fit), path("brms.stan"), useBytes = TRUE)
  values <- brms::standata(fit)
  writeLines(paste0("{", paste0('"', names(values), '":', vapply(values, .stan_json, ""), collapse = ","), "}"),
             path("data.json"))

  if (is.null(output)) output <- path("run")
  counts <- c(chains = chains, draws = draws, seed = seed, cores = cores)
  flags <- sprintf("--%s=%.17g", names(counts), as.numeric(counts))
  run <- c("sample", path("brms.stan"), "--data", path("data.json"), "--output", output, "--json",
           "--max-rows", "1", flags, args)
  status <- system2(command, shQuote(run), stdout = path("report.json"), stderr = path("messages"))
  if (status != 0) {
    stop(paste(c("stanbounce failed.", readLines(path("messages"))), collapse = "\n"), call. = FALSE)
  }
  report <- jsonlite::read_json(path("report.json"))
  for (sentence in report$warnings) warning(sentence, call. = FALSE)

  files <- file.path(output, sprintf("chain_%d.csv", seq_len(report$chains)))
  fit$fit <- .as_brms_stanfit(rstan::read_stan_csv(files), brms:::exclude_pars(fit))
  brms::rename_pars(fit)
}

# Nested arrays with the first index outermost, and every digit.
.stan_json <- function(x) {
  if (is.data.frame(x)) x <- data.matrix(x)
  words <- sprintf("%.17g", as.numeric(x))
  words[!is.finite(x)] <- sprintf('"%s"', sub("NA", "NaN", words[!is.finite(x)]))
  if (is.null(dim(x)) && length(x) == 1) return(words)
  sizes <- if (is.null(dim(x))) length(x) else dim(x)
  if (!length(x)) return("[]")
  for (size in rev(sizes)) {
    columns <- asplit(matrix(words, ncol = size), 2)
    words <- paste0("[", do.call(paste, c(columns, sep = ",")), "]")
  }
  words
}

# Without the working variables that brm leaves out, or the statistics that rstan takes for variables.
.as_brms_stanfit <- function(stanfit, excluded) {
  sim <- stanfit@sim
  excluded <- c(excluded, setdiff(grep("__$", sim$pars_oi, value = TRUE), "lp__"))
  kept <- !sub("\\[.*", "", sim$fnames_oi) %in% excluded
  sim$samples <- lapply(sim$samples, function(chain) {
    extras <- attributes(chain)[c("sampler_params", "adaptation_info", "args", "elapsed_time")]
    do.call(structure, c(list(stats::setNames(chain[kept], sim$fnames_oi[kept])), extras))
  })
  sim$fnames_oi <- sim$fnames_oi[kept]
  sim$n_flatnames <- sum(kept)
  sim$pars_oi <- setdiff(sim$pars_oi, excluded)
  sim$dims_oi <- sim$dims_oi[sim$pars_oi]
  stanfit@sim <- sim
  stanfit@stan_args <- lapply(stanfit@stan_args, utils::modifyList, list(method = "sampling"))
  stanfit
}
