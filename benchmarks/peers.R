# The peers in R: Rscript peers.R JOB FILE. Only the fit is timed, not the loading.
arguments <- commandArgs(TRUE)
job <- arguments[1]
d <- read.csv(arguments[2], stringsAsFactors = TRUE)

if (startsWith(job, "bam")) {
  suppressMessages(library(mgcv))
  smooths <- sprintf('s(%s, bs = "ps", k = 12)', c("age", "power", "density"))
  f <- reformulate(c(sprintf("f%02d", 0:5), smooths, "offset(log(exposure))"), "smooth_count")
  work <- function() deviance(bam(f, poisson, d, discrete = job == "bam_discrete", nthreads = 2))
} else {
  suppressMessages(library(glmmTMB))
  cuts <- list(ageph = c(26, 30, 35, 50, 57, 61, 73), power = c(40, 60, 80), agec = c(2, 6, 12))
  for (name in names(cuts)) d[[name]] <- factor(findInterval(d[[name]], cuts[[name]]))
  f <- nclaims ~ ageph + power + agec + coverage + fuel + offset(log(expo)) + (1 | postcode)
  work <- function() {
    m <- glmmTMB(f, d, poisson, ziformula = if (job == "zip") ~1 else ~0)
    sqrt(VarCorr(m)$cond$postcode[1])
  }
}
seconds <- system.time(result <- work())[["elapsed"]]
cat(sprintf('{"seconds": %f, "result": [%.10g]}\n', seconds, result))
