# Usage: Rscript msm.R RECORDS.csv SETTINGS.json RESULT.json
# Settings: rates (off the diagonal), and optionally crude (replace them by msm's crude starting
# values), covariates, errors (misclassification), initial, fixed (only evaluate) and replicates.
# The clock covers msm alone, without R's start-up or reading the file.

suppressMessages(library(msm))
arguments <- commandArgs(trailingOnly = TRUE)
records <- read.csv(arguments[1])
settings <- jsonlite::fromJSON(arguments[2])
cpu <- function(timing) timing[["user.self"]] + timing[["sys.self"]]

rates <- settings$rates
if (isTRUE(settings$crude)) rates <- crudeinits.msm(state ~ time, subject, rates, data = records)
# Without fnscale, msm's first step overflows on data of this size.
call <- bquote(msm(state ~ time, subject = subject, data = records, qmatrix = .(rates),
                   control = list(fnscale = .(nrow(records)), maxit = 1000, reltol = 1e-10)))
if (!is.null(settings$covariates)) call$covariates <- as.formula(paste("~", settings$covariates))
if (!is.null(settings$errors)) call$ematrix <- settings$errors
if (!is.null(settings$initial)) call$initprobs <- settings$initial
if (isTRUE(settings$fixed)) call$fixedpars <- TRUE

timing <- system.time(fit <- eval(call))
result <- list(cpu_seconds = cpu(timing), log_likelihood = -fit$minus2loglik / 2,
               converged = isTRUE(fit$opt$convergence == 0),
               version = as.character(packageVersion("msm")))
if (!is.null(settings$replicates)) {
  set.seed(1)
  timing <- system.time(boot.msm(fit, stat = function(x) x$minus2loglik, B = settings$replicates))
  result$cpu_seconds_per_replicate <- cpu(timing) / settings$replicates
}
jsonlite::write_json(result, arguments[3], auto_unbox = TRUE, digits = NA)
