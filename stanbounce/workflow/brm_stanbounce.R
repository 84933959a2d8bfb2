#' Fit a brms model with stanbounce, and return a brmsfit.
#'
#' Load this file with: source(system2("stanbounce", "brms", stdout = TRUE))
#'
#' @param formula,data,... As for brms::brm: family, prior, data2, stanvars, sample_prior, save_pars and the
#'   others that describe the model. Any argument that would go unused is refused.
#' @param chains,draws,thin,seed,cores,target_accept As for stanbounce. `draws` is the number kept from each chain.
#' @param rename As for brms::brm.
#' @param output A folder to keep the run in, for stanbounce's other commands.
#' @param args More arguments for `stanbounce sample`, such as c("--target-ess", "2000").
#' @param command The stanbounce program, if it is not on the PATH.
brm_stanbounce <- function(formula, data, ..., chains = NULL, draws = NULL, thin = NULL, seed = NULL,
                           cores = NULL, target_accept = NULL, rename = TRUE, output = NULL,
                           args = character(), command = "stanbounce") {
  .refuse_unused(list(...))
  if (any(grepl("^--(output|data)(=|$)", args))) {
    stop("`args` cannot set --output or --data. Use the arguments of those names.", call. = FALSE)
  }
  if (!isTRUE(rename) && !isFALSE(rename)) stop("`rename` must be TRUE or FALSE.", call. = FALSE)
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
  for (own in fit$stanvars) if (own$block == "data") .refuse_not_numbers(own$sdata, own$name)
  values <- brms::standata(fit)
  writeLines(paste0("{", paste0('"', names(values), '":', vapply(values, .stan_json, ""), collapse = ","), "}"),
             path("data.json"))

  temporary <- is.null(output)
  output <- if (temporary) path("run") else path.expand(output)
  flags <- .flags(list(chains = chains, draws = draws, thin = thin, seed = seed, cores = cores,
                       target_accept = target_accept))
  run <- c("sample", path("brms.stan"), "--data", path("data.json"), "--output", output, "--json",
           "--max-rows", "1", flags, args)
  status <- system2(command, shQuote(run), stdout = path("report.json"), stderr = path("messages"))
  if (status != 0) {
    messages <- paste(c("stanbounce failed.", readLines(path("messages"))), collapse = "\n")
    if (temporary) {
      messages <- sub("continue( it)? with: stanbounce resume.*", "allow more time, or give `output` to resume from.",
                      messages, ignore.case = TRUE)
    }
    stop(messages, call. = FALSE)
  }
  report <- jsonlite::read_json(path("report.json"))
  for (sentence in report$warnings) warning(sentence, call. = FALSE)

  files <- file.path(output, sprintf("chain_%d.csv", seq_len(report$chains)))
  fit$fit <- .as_brms_stanfit(rstan::read_stan_csv(files), brms:::exclude_pars(fit))
  if (rename) brms::rename_pars(fit) else fit
}

# brm passes whatever it does not know to its own sampler, which never runs.
.refuse_unused <- function(given) {
  of_model <- c("family", "prior", "autocor", "data2", "cov_ranef", "sample_prior", "sparse", "knots",
                "drop_unused_levels", "stanvars", "stan_funs", "save_pars", "save_ranef", "save_mevars",
                "save_all_pars", "normalize", "save_model")
  call <- as.call(c(list(quote(brm), formula = NA, data = NA), lapply(given, function(value) NA)))
  for (name in setdiff(names(match.call(brms::brm, call))[-1], c("formula", "data", of_model))) {
    if (name %in% names(formals(brms::brm))) {
      stop("`", name, "` is for brm's own sampler. Use `draws` or `target_accept`, or pass stanbounce's ",
           "options in `args`.", call. = FALSE)
    }
    known <- c(of_model, setdiff(names(formals(brm_stanbounce)), "..."))
    distances <- utils::adist(name, known)
    hint <- if (min(distances) <= 2) paste0("Did you mean `", known[which.min(distances)], "`?") else
      "Pass stanbounce's other options in `args`."
    stop("Nothing uses the argument `", name, "`. ", hint, call. = FALSE)
  }
}

.refuse_not_numbers <- function(x, name) {
  for (part in if (is.data.frame(x)) x else list(x)) {
    if (!is.numeric(part) && !is.logical(part)) {
      stop("The stanvar `", name, "` holds a ", class(part)[1], ", and Stan takes only numbers.", call. = FALSE)
    }
    if (any(is.na(part) & !is.nan(part))) {
      stop("The stanvar `", name, "` holds NA, and Stan has no missing values.", call. = FALSE)
    }
  }
}

.flags <- function(options) {
  options <- Filter(Negate(is.null), options)
  for (name in names(options)) {
    if (!is.numeric(options[[name]]) || length(options[[name]]) != 1 || is.na(options[[name]])) {
      stop("`", name, "` must be one number.", call. = FALSE)
    }
  }
  sprintf("--%s=%.17g", chartr("_", "-", names(options)), as.numeric(options))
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
