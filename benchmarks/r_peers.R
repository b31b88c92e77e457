# Fits on request. The arguments are a package, a folder, the matrix's shape and the path of r_survival.R. The folder
# has files of doubles: the target `y`, the matrix's `values` by columns and, if it is sparse, their `rows`
# and each column's `starts`.
# Each line of input names a method and gives its tolerance and its other numbers. Each line of output has the seconds
# of the call and then each score's intercept and coefficients, or is empty if the method failed.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(arguments[1], character.only = TRUE))
path <- function(name) file.path(arguments[2], name)
doubles <- function(name) readBin(path(name), "double", file.size(path(name)) / 8)
shape <- as.integer(arguments[3:4])
y <- doubles("y")
x <- if (file.exists(path("rows"))) {
  Matrix::sparseMatrix(doubles("rows"), p = doubles("starts"), x = doubles("values"), dims = shape, index1 = FALSE)
} else {
  matrix(doubles("values"), shape[1])
}

median_by <- function(method) function(tol) method(x, y, tau = 0.5, eps = tol)
glmnet_of <- function(family) {
  function(tol, l1_ratio, ...) {
    glmnet(x, y, family, alpha = l1_ratio, lambda = c(...), standardize = FALSE, thresh = tol, maxit = 1e6)
  }
}
last_of_path <- function(fit) {
  stopifnot(fit$jerr == 0)
  unlist(lapply(c(coef(fit)), function(path) path[, ncol(path)]), use.names = FALSE)
}

if (file.exists(path("event"))) {
  source(arguments[5])
} else if (arguments[1] == "quantreg") {
  methods <- list(fn = median_by(rq.fit.fnb), pfn = median_by(rq.fit.pfn))
  point_of <- function(fit) fit$coefficients
} else {
  glmnet.control(fdev = 0, devmax = 1) # or a path may end before its last penalty
  methods <- sapply(c("gaussian", "binomial", "poisson", "multinomial"), function(family) glmnet_of(force(family)))
  point_of <- last_of_path
}

requests <- file("stdin", "r")
while (length(line <- readLines(requests, 1))) {
  request <- strsplit(line, " ")[[1]]
  numbers <- as.list(as.numeric(request[-1]))
  set.seed(0)
  answer <- tryCatch(
    suppressWarnings({
      start <- Sys.time()
      fit <- do.call(methods[[request[1]]], numbers)
      c(as.numeric(Sys.time() - start, units = "secs"), point_of(fit))
    }),
    error = function(error) numeric()
  )
  cat(sprintf("%.17g", answer), "\n")
  flush(stdout())
}
