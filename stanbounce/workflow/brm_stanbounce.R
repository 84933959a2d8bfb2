#' brms::brm, run through stanbounce's stand-in for CmdStan, with the run's warnings as R warnings.
#'
#' Load this file with: source(system2("stanbounce", "brms", stdout = TRUE))
#'
#' @param formula,data,chains,thin,seed,cores,control,... As for brms::brm.
#' @param draws The number to keep from each chain, in place of `iter`.
#' @param target_accept The same as `control = list(adapt_delta = ...)`.
#' @param command The stanbounce program, if it is not on the PATH.
brm_stanbounce <- function(formula, data, ..., draws = NULL, target_accept = NULL, command = "stanbounce") {
  given <- Filter(Negate(is.null), list(...))
  if (any(c("output", "args") %in% names(given))) {
    stop("`output` and `args` are gone. Save stancode(fit) and standata(fit), and give those to ",
         "`stanbounce sample`.", call. = FALSE)
  }
  for (own in given[["stanvars"]]) if (is.factor(own$sdata)) {
    stop("The stanvar `", own$name, "` holds a factor, and Stan takes only numbers.", call. = FALSE)
  }
  if (!nzchar(Sys.which(command))) {
    stop("Cannot find the program '", command, "'. Give its path as `command`.", call. = FALSE)
  }
  if (!is.null(draws)) {
    if (!is.null(given[["iter"]])) stop("Give `draws` or `iter`, and not both.", call. = FALSE)
    given$warmup <- c(given[["warmup"]], 1000)[1]
    given$iter <- given$warmup + draws * c(given[["thin"]], 1)[1]
  }
  if (!is.null(target_accept)) given$control$adapt_delta <- target_accept

  # In a folder of its own, so that neither CmdStan reuses an executable of the other.
  before <- options(cmdstanr_write_stan_file_dir = file.path(tempdir(), "stanbounce"))
  real <- tryCatch(cmdstanr::cmdstan_path(), error = function(e) NULL)
  on.exit({
    options(before)
    if (!is.null(real)) suppressMessages(cmdstanr::set_cmdstan_path(real))
  })
  suppressMessages(cmdstanr::set_cmdstan_path(system2(command, "cmdstan", stdout = TRUE)))
  fit <- do.call(brms::brm, c(list(formula, data, backend = "cmdstanr"), given), quote = TRUE)
  attr(fit$data, "data_name") <- substr(deparse(substitute(data))[1], 1, 50)

  mark <- "^# Examine this warning from stanbounce: "
  files <- Filter(file.exists, unlist(lapply(fit$fit@stan_args, function(args) args[names(args) == "file"])))
  said <- unlist(lapply(files, function(file) grep(mark, readLines(file), value = TRUE)))
  for (sentence in unique(sub(mark, "", said))) warning(sentence, call. = FALSE)
  fit
}
