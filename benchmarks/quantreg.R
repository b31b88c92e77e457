# Median regressions on request. The arguments are a file of doubles, which holds the matrix by columns and then the
# target, and the matrix's shape. Each line of input names a method and a tolerance. Each line of output has the seconds
# of the call and the coefficients, or is empty if the method failed.
suppressMessages(library(quantreg))
arguments <- commandArgs(trailingOnly = TRUE)
shape <- as.integer(arguments[2:3])
data <- file(arguments[1], "rb")
x <- matrix(readBin(data, "double", prod(shape)), shape[1])
y <- readBin(data, "double", shape[1])
close(data)

methods <- list(fn = rq.fit.fnb, pfn = rq.fit.pfn)
requests <- file("stdin", "r")
while (length(line <- readLines(requests, 1))) {
  request <- strsplit(line, " ")[[1]]
  method <- methods[[request[1]]]
  eps <- as.numeric(request[2])
  set.seed(0)
  answer <- tryCatch(
    suppressWarnings({
      start <- Sys.time()
      fit <- method(x, y, tau = 0.5, eps = eps)
      c(as.numeric(Sys.time() - start, units = "secs"), fit$coefficients)
    }),
    error = function(error) numeric()
  )
  cat(sprintf("%.17g", answer), "\n")
  flush(stdout())
}
