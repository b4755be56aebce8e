# The model of decisions.py as a cohort trace in base R, vectorised over the draws.
# It reads the draws that jaxmarkov exported, and prints the seconds of the trace alone and the
# largest relative difference from the exported totals.

draws <- read.csv(commandArgs(TRUE)[1], check.names = FALSE)
horizon <- 480

# One origin's chances of each state, under the logit link.
moves_from <- function(rows, origin, ends, arm) {
  odds <- sapply(ends, function(end) {
    move <- paste0(origin, ":", end)
    slope <- if (end == origin) 0 else rows[[paste("coefficient arm on", move)]]
    rows[[paste("transition", move)]] * exp(arm * slope)
  })
  odds / rowSums(odds)
}

with_hazard_ratio <- function(moves, ratio) {
  stay <- moves[, 1]^ratio
  cbind(stay, moves[, -1, drop = FALSE] * (1 - stay) / (1 - moves[, 1]))
}

totals <- function(rows, strategy) {
  arm <- strategy == "drug"
  fitted_stable <- moves_from(rows, "stable", c("stable", "progressed", "dead"), arm)
  fitted_ill <- moves_from(rows, "progressed", c("progressed", "dead"), arm)
  worth <- 1.035^(-(0:horizon) / 12)
  counted <- worth * c(0.5, rep(1, horizon - 1), 0.5) / 12
  # Those who progress are kept as they entered, over the chance of staying so far, so that each
  # cycle needs one product of a matrix and a vector.
  entered <- matrix(0, nrow(rows), horizon)
  stable <- staying <- rep(1, nrow(rows))
  ill <- cost <- qalys <- 0
  for (time in 0:horizon) {
    by_stay <- c(rev(seq_len(time))^-0.5, rep(0, horizon - time))
    care <- rows$care * staying * drop(entered %*% by_stay)
    cost <- cost + counted[time + 1] * (care + 5000 * arm * (stable + ill))
    qalys <- qalys + counted[time + 1] * (0.8 * stable + 0.55 * ill)
    if (time == horizon) break
    power <- (strategy == "rival") * min(max((60 - time - 0.5) / 36, 0), 1)
    from_stable <- if (power) with_hazard_ratio(fitted_stable, rows$effect^power) else fitted_stable
    from_ill <- if (power) with_hazard_ratio(fitted_ill, rows$effect^power) else fitted_ill
    cost <- cost + 5000 * ill * from_ill[, 2] * mean(worth[time + 1:2])
    staying <- staying * from_ill[, 1]
    entered[, time + 1] <- stable * from_stable[, 2] / staying
    ill <- ill * from_ill[, 1] + stable * from_stable[, 2]
    stable <- stable * from_stable[, 1]
  }
  cbind(cost, qalys)
}

options(matprod = "blas")
by_strategy <- split(draws, draws$strategy)
seconds <- system.time(found <- Map(totals, by_strategy, names(by_strategy)))[["elapsed"]]
ratios <- Map(function(ours, rows) ours / rows[c("cost", "qalys")], found, by_strategy)
cat(seconds, max(abs(unlist(ratios) - 1)), "\n")
