# Usage: Rscript msm_rates.R RATES.json NAME SETTING
# Makes the reference's own call of msm on its raw file, and prints the log-likelihood. SETTING is
# "defaults" or "scaled". Donor age is standardised, without which msm overflows.

suppressMessages(library(msm))
given <- commandArgs(trailingOnly = TRUE)
reference <- jsonlite::fromJSON(given[1])
case <- reference$cases[reference$cases$name == given[2], ]
records <- read.csv(file.path(dirname(given[1]), case$file))
if (!is.null(records$dage)) records$dage <- as.vector(scale(records$dage))

call <- str2lang(case$msm_call)
call$data <- quote(records)
call$control <- if (given[3] == "scaled") list(fnscale = nrow(records), maxit = 1000) else list()
H1 <- list(hmmNorm(mean = 100, sd = 16), hmmNorm(mean = 54, sd = 18), hmmIdent(999))
fit <- try(suppressWarnings(eval(call, reference$msm_starts)), silent = TRUE)
cat(format(if (inherits(fit, "try-error")) -Inf else -fit$minus2loglik / 2, digits = 12))
