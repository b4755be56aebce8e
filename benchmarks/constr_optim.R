# The published method: constrOptim (log barrier around BFGS) with the analytic gradient.
# Usage: Rscript constr_optim.R PROBLEM.json STARTS.bin ENDS.bin
# Matrices travel as raw doubles in row order, so that no digit is lost.

arguments <- commandArgs(trailingOnly = TRUE)
problem <- jsonlite::fromJSON(arguments[1])
counts <- problem$counts
cycles <- problem$cycles
size <- nrow(counts)
seen <- which(counts > 0)
seen_counts <- counts[seen]
unit <- diag(size)

# The parameters are each row's allowed entries but the last, which takes the remainder.
last_column <- max.col(problem$allowed, ties.method = "last")
last <- seq_len(size) + (last_column - 1) * size
free <- setdiff(which(problem$allowed), last)
free_row <- (free - 1) %% size + 1
last_of_free <- last[free_row]
row_sums <- outer(seq_len(size), free_row, "==") * 1
moving <- unique(free_row)
ui <- rbind(diag(length(free)), -row_sums[moving, , drop = FALSE])
ci <- c(rep(0, length(free)), rep(-1, length(moving)))

to_matrix <- function(theta) {
  P <- matrix(0, size, size)
  P[free] <- theta
  P[last] <- 1 - row_sums %*% theta
  P
}

# Line searches need only the value, so it goes by repeated squaring.
power <- function(P, exponent) {
  result <- unit
  repeat {
    if (exponent %% 2 == 1) result <- result %*% P
    exponent <- exponent %/% 2
    if (exponent == 0) return(result)
    P <- P %*% P
  }
}

objective <- function(theta) -sum(seen_counts * log(power(to_matrix(theta), cycles)[seen]))

# G = sum over k of t(P^(k-1)) W t(P^(T-k)), with each power computed once.
gradient <- function(theta) {
  transposed <- t(to_matrix(theta))
  powers <- vector("list", cycles + 1)
  powers[[1]] <- unit
  for (k in seq_len(cycles)) powers[[k + 1]] <- powers[[k]] %*% transposed
  W <- matrix(0, size, size)
  W[seen] <- seen_counts / t(powers[[cycles + 1]])[seen]
  G <- 0
  for (k in seq_len(cycles)) G <- G + powers[[k]] %*% W %*% powers[[cycles - k + 1]]
  G[last_of_free] - G[free]
}

# Returns the end point in row order, its log-likelihood and a flag for failure.
# The tolerances end a search: under R's default iteration limits hiv5 stops far short of the
# maximum that most published searches reach.
search <- function(start) {
  theta <- matrix(start, size, size, byrow = TRUE)[free]
  tryCatch({
    fit <- constrOptim(
      theta, objective, gradient, ui, ci, mu = 1e-4, method = "BFGS",
      control = list(reltol = problem$inner_tolerance, maxit = 10000),
      outer.eps = problem$outer_tolerance, outer.iterations = 1000
    )
    c(t(to_matrix(fit$par)), -fit$value, !is.finite(fit$value))
  }, error = function(condition) c(rep(NaN, size^2 + 1), 1))
}

starts <- matrix(readBin(arguments[2], "double", problem$starts * size^2), nrow = size^2)
invisible(search(starts[, 1]))  # lets R compile the functions before the clock starts
elapsed <- system.time(ends <- apply(starts, 2, search))
writeBin(c(elapsed[["user.self"]] + elapsed[["sys.self"]], ends), arguments[3])
