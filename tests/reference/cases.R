# Fits the reference cases, on the files that portfolios.py saves. `make reference` runs both.
#
#   Rscript cases.R FOLDER results.json

packages <- c("actuar", "glmmTMB", "glmnet", "lme4", "MASS", "mgcv", "pscl", "quantreg", "statmod")
arguments <- commandArgs(trailingOnly = TRUE)
files <- sapply(c("policies", "claims", "fleets"), \(name) sprintf("%s/%s.csv", arguments[1], name))
options(warn = 2) # a fit that warns is no reference

# The bands have sparkrate's labels, so that coefficients are compared by name.
read_portfolio <- function(name) {
  rows <- read.csv(files[name], stringsAsFactors = TRUE)
  rows$band <- cut(rows$age, c(0, 30, 60, Inf), c("< 30", "[30, 60)", ">= 60"), right = FALSE)
  rows
}
policies <- read_portfolio("policies")
claims <- read_portfolio("claims")
fleets <- read_portfolio("fleets")

rated <- function(response, ...) reformulate(c("zone", "fuel", "band", ...), response)
design <- function(rows) model.matrix(~ zone + fuel + band, rows)
by_exposure <- "offset(log(exposure))"
exactly <- glm.control(epsilon = 1e-14, maxit = 200)
cases <- list()

# ---- What is kept of a fit

# The coefficients of one part of a model, such as its mean.
part <- function(estimates, covariance = NULL) {
  errors <- if (!is.null(covariance)) setNames(sqrt(diag(covariance)), names(estimates))
  Filter(length, list(estimate = as.list(estimates), std_error = as.list(errors)))
}

of_glm <- function(fit) {
  list(
    parts = list(mean = part(coef(fit), vcov(fit))),
    deviance = deviance(fit),
    null_deviance = fit$null.deviance,
    dispersion = sum(residuals(fit, "pearson")^2) / df.residual(fit)
  )
}

log_likelihood <- function(fit) list(log_likelihood = as.numeric(logLik(fit)))

# Maximises the sum of `log_density(mean, further)`. The mean has a log link, and the further
# parameters are positive.
by_optim <- function(x, log_density, intercept, further) {
  own <- seq_len(ncol(x))
  loss <- function(p) -sum(log_density(exp(drop(x %*% p[own])), as.list(exp(p[-own]))))
  p <- c(setNames(c(intercept, rep(0, ncol(x) - 1)), colnames(x)), log(further))
  # Short steps at first keep the search where the densities can be worked out.
  for (scale in c(nrow(x), 1)) {
    control <- list(fnscale = scale, reltol = 1e-15, maxit = 2000, ndeps = rep(1e-5, length(p)))
    found <- optim(p, loss, method = "BFGS", control = control)
    stopifnot(found$convergence == 0)
    p <- found$par
  }
  list(
    parts = list(mean = part(p[own], solve(optimHess(p, loss))[own, own])),
    log_likelihood = -found$value,
    parameters = as.list(exp(p[-own]))
  )
}

# ---- Counts

counts <- rated("claim_count", by_exposure)
fit <- glm(counts, poisson, policies, control = exactly)
cases$poisson <- c(of_glm(fit), log_likelihood(fit), aic = AIC(fit), bic = BIC(fit))

dropped <- drop1(fit, test = "Chisq")[-1, ]
cases$term_tests <- list(term = rownames(dropped), df = dropped$Df, chi_squared = dropped$LRT)

fit <- glm(counts, quasipoisson, policies, control = exactly)
cases$quasi_poisson <- of_glm(fit)

numbers <- claim_count ~ zone * fuel + age + log(power) + offset(log(exposure))
fit <- glm(numbers, poisson, policies, control = exactly)
cases$numeric_terms <- list(expected = unname(fitted(fit)[1:20]), deviance = deviance(fit))

fit <- MASS::glm.nb(counts, policies, control = glm.control(epsilon = 1e-12, maxit = 200))
cases$negative_binomial <- c(
  list(parts = of_glm(fit)$parts, parameters = list(alpha = fit$theta)),
  log_likelihood(fit)
)

fit <- glm(rated("pmin(claim_count, 1)", by_exposure), binomial, policies, control = exactly)
cases$binomial <- c(of_glm(fit)["parts"], log_likelihood(fit))

# An effect with mean 1 and variance v makes actuar's dispersion v / mean.
cases$poisson_inverse_gaussian <- by_optim(design(policies), function(rate, p) {
  mean <- rate * policies$exposure
  actuar::dpoisinvgauss(policies$claim_count, mean, dispersion = p$variance / mean, log = TRUE)
}, 0, c(variance = 1))

nodes <- statmod::gauss.quad.prob(80, "normal")
cases$poisson_lognormal <- by_optim(design(policies), function(rate, p) {
  means <- outer(rate * policies$exposure, exp(p$sigma * nodes$nodes - p$sigma^2 / 2))
  y <- policies$claim_count
  log(exp(y * log(means) - means - lfactorial(y)) %*% nodes$weights)
}, 0, c(sigma = 0.8))

of_two_parts <- function(fit) {
  parts <- lapply(c(mean = "count", zero = "zero"), \(own) part(coef(fit, own), vcov(fit, own)))
  alpha <- if (length(fit$theta)) list(parameters = list(alpha = unname(fit$theta)))
  c(list(parts = parts), log_likelihood(fit), alpha)
}
inflated <- claim_count ~ zone + fuel + band + offset(log(exposure)) | fuel
fit_zip <- function(rows) pscl::zeroinfl(inflated, rows, reltol = 1e-14)
cases$zip <- of_two_parts(fit_zip(policies))
cases$zinb <- of_two_parts(pscl::zeroinfl(inflated, policies, dist = "negbin", reltol = 1e-14))

hurdled <- claim_count ~ zone + fuel + band + offset(log(exposure)) |
  zone + fuel + band + offset(log(exposure))
fit_hurdle <- function(count) pscl::hurdle(hurdled, policies, dist = count, reltol = 1e-14)
cases$hurdle_poisson <- of_two_parts(fit_hurdle("poisson"))
cases$hurdle_negative_binomial <- of_two_parts(fit_hurdle("negbin"))

validated <- function(fit_to) {
  mean <- unsplit(lapply(split(policies, policies$fold), function(held_out) {
    predict(fit_to(policies[policies$fold != held_out$fold[1], ]), held_out, type = "response")
  }), policies$fold)
  y <- policies$claim_count
  list(mse = mean((y - mean)^2), deviance = mean(poisson()$dev.resids(y, mean, 1)))
}
cases$cross_validation <- list(
  poisson = validated(\(rows) glm(counts, poisson, rows, control = exactly)),
  zip = validated(fit_zip)
)

# glmnet divides the log-likelihood by the number of rows, and so its lambda is our strength / n.
penalised <- function(alpha, strength) {
  fit <- glmnet::glmnet(
    design(policies)[, -1], policies$claim_count, "poisson",
    offset = log(policies$exposure), alpha = alpha, lambda = strength / nrow(policies),
    standardize = FALSE, thresh = 1e-20
  )
  list(parts = list(mean = part(as.matrix(coef(fit))[, 1])))
}
cases$ridge <- penalised(0, 250)
cases$lasso <- penalised(1, 250)

# ---- Amounts

sizes <- rated("claim_amount")
of_claims <- function(family) of_glm(glm(sizes, family, claims, control = exactly))
cases$gamma <- of_claims(Gamma("log"))
cases$gamma_with_a_power_link <- of_claims(Gamma(power(0.5)))
cases$inverse_gaussian <- of_claims(inverse.gaussian("log"))
cases$gaussian <- of_claims(gaussian("log"))

claimed <- subset(policies, claim_count > 0)
averages <- rated("claim_amount / claim_count")
fit <- glm(averages, Gamma("log"), claimed, weights = claim_count, control = exactly)
cases$gamma_of_averages <- of_glm(fit)

fit <- lm(rated("log(claim_amount)"), claims)
sigma <- sqrt(mean(residuals(fit)^2))
cases$lognormal <- list(
  parts = list(mean = part(coef(fit), vcov(fit))),
  log_likelihood = sum(dlnorm(claims$claim_amount, fitted(fit), sigma, log = TRUE)),
  parameters = list(sigma = sigma)
)

cases$burr <- by_optim(design(claims), function(scale, p) {
  actuar::dburr(claims$claim_amount, p$lambda, p$tau, scale = scale, log = TRUE)
}, 7, c(tau = 2, lambda = 1))

cases$gb2 <- by_optim(design(claims), function(scale, p) {
  actuar::dtrbeta(claims$claim_amount, p$q, p$a, p$p, scale = scale, log = TRUE)
}, 7, c(a = 2, p = 1, q = 1))

# rq warns that the minimum need not be unique, so only the loss is kept.
of_quantile <- function(rows, tau) {
  gaps <- residuals(suppressWarnings(quantreg::rq(rated("log(claim_amount)"), tau, rows)))
  list(parameters = list(check_loss = sum(gaps * (tau - (gaps < 0)))))
}
cases$quantile <- of_quantile(claims, 0.75)

# ---- Burning costs

costs <- rated("claim_amount / exposure")
of_costs <- function(power) {
  family <- statmod::tweedie(var.power = power, link.power = 0)
  glm(costs, family, policies, weights = exposure, control = exactly)
}
cases$tweedie <- of_glm(of_costs(1.5))

# The power and the dispersion maximise the likelihood, with the GLM's means at each power.
best_dispersion <- function(power) {
  fit <- of_costs(power)
  optimize(function(log_dispersion) {
    dispersions <- exp(log_dispersion) / policies$exposure
    sum(mgcv::ldTweedie(fit$y, fitted(fit), rep(power, nrow(policies)), dispersions)[, 1])
  }, c(3, 7), maximum = TRUE, tol = 1e-7)
}
power <- optimize(\(p) -best_dispersion(p)$objective, c(1.2, 1.7), tol = 1e-6)$minimum
best <- best_dispersion(power)
cases$tweedie_with_its_power_estimated <- list(
  parts = list(mean = part(coef(of_costs(power)))),
  log_likelihood = best$objective,
  parameters = list(power = power, dispersion = exp(best$maximum))
)

cells <- aggregate(cbind(claim_amount, exposure) ~ zone + fuel + band, policies, sum)
fit <- glm(costs, Gamma("log"), cells, weights = exposure, control = exactly)
cases$gamma_burning_cost <- list(parts = list(mean = part(coef(fit))))

claim_free <- mean(policies$claim_count == 0)
tau_star <- (0.9 - claim_free) / (1 - claim_free)
cases$quantile_burning_cost <- of_quantile(claimed, tau_star)
cases$quantile_burning_cost$parameters$tau_star <- tau_star

# ---- Splines

ages <- data.frame(age = seq(20, 75, 5), power = 100, zone = "a", fuel = "diesel", exposure = 1)
curves <- ~ . + zone + fuel + s(age, bs = "ps", k = 12) + s(power, bs = "ps", k = 8)
of_gam <- function(response, family, rows) {
  fit <- mgcv::bam(update(response, curves), family, rows)
  means <- as.vector(predict(fit, ages, type = "response"))
  list(age = ages$age, mean = means, edf = sum(fit$edf), deviance = deviance(fit))
}
cases$splines <- list(
  poisson = of_gam(claim_count ~ offset(log(exposure)), poisson(), policies),
  gamma = of_gam(claim_amount ~ 1, Gamma("log"), claims)
)

# ---- Random effects

# With a Gamma(alpha, alpha) effect, the counts of a group are negative multinomial.
by_vehicle <- function(values) rowsum(values, fleets$vehicle)[, 1]
observed <- by_vehicle(fleets$claim_count)
cases$poisson_gamma <- by_optim(design(fleets), function(rate, p) {
  mean <- rate * fleets$exposure
  expected <- by_vehicle(mean)
  totals <- dnbinom(observed, size = p$alpha, mu = expected, log = TRUE)
  shares <- by_vehicle(dpois(fleets$claim_count, mean, log = TRUE))
  totals + shares - dpois(observed, expected, log = TRUE)
}, 0, c(alpha = 1))

# In R a normal effect has mean 0 in the log. Ours has mean 1, which moves the intercept.
with_mean_1 <- function(estimates, sigmas) {
  estimates[1] <- estimates[1] + sum(sigmas^2) / 2
  list(parts = list(mean = part(estimates)), sigmas = as.list(sigmas))
}

fit <- lme4::glmer(
  rated("claim_count", by_exposure, "(1 | vehicle)"), fleets, poisson,
  nAGQ = 25, control = lme4::glmerControl("bobyqa")
)
sigmas <- c(vehicle = unname(lme4::getME(fit, "theta")))
cases$poisson_normal <- with_mean_1(lme4::fixef(fit), sigmas)
# By quadrature, lme4 gives the log-likelihood less that of the saturated model.
saturated <- sum(dpois(fleets$claim_count, fleets$claim_count, log = TRUE))
cases$poisson_normal$log_likelihood <- as.numeric(logLik(fit)) + saturated

# glmmTMB uses Laplace's approximation, which needs groups with many claims.
by_laplace <- function(formula, rows, family, ...) {
  fit <- glmmTMB::glmmTMB(formula, rows, family, ...)
  sigmas <- sapply(glmmTMB::VarCorr(fit)$cond, \(variance) sqrt(variance[1]))
  c(with_mean_1(glmmTMB::fixef(fit)$cond, sigmas), log_likelihood(fit))
}
by_company <- rated("other_count", by_exposure, "(1 | company)")
two_groups <- function(group) rated("claim_count", by_exposure, "(1 | company)", group)
cases$negative_binomial_normal <- by_laplace(by_company, fleets, glmmTMB::nbinom2)
cases$zip_normal <- by_laplace(by_company, fleets, poisson, ziformula = ~1)
cases$zinb_normal <- by_laplace(by_company, fleets, glmmTMB::nbinom2, ziformula = ~1)
cases$gamma_normal <- by_laplace(rated("claim_amount", "(1 | region)"), claims, Gamma("log"))
cases$crossed <- by_laplace(two_groups("(1 | make)"), fleets, poisson)
cases$nested <- by_laplace(two_groups("(1 | fleet)"), fleets, poisson)

# Fleets have too few claims for Laplace's log-likelihood, so a fine grid gives that of this fit.
cases$nested$log_likelihood <- with(cases$nested, {
  mean <- exp(drop(design(fleets) %*% unlist(parts$mean$estimate))) * fleets$exposure
  logs <- seq(-4, 4, 0.01)
  chances <- function(at, sigma) 0.01 * dnorm(at, -sigma^2 / 2, sigma)
  given_company <- chances(outer(logs, logs, "-"), sigmas$fleet)
  by_row <- dpois(fleets$claim_count, outer(mean, exp(logs)), log = TRUE)
  by_fleet <- log(exp(rowsum(by_row, fleets$fleet)) %*% given_company)
  by_company <- rowsum(by_fleet, tapply(fleets$company, fleets$fleet, min))
  sum(log(exp(by_company) %*% chances(logs, sigmas$company)))
})

# ---- Credibility

# Each year's claims over those that the GLM expects, weighted by the expected claims.
fleets$weight <- fitted(glm(counts, poisson, fleets, control = exactly))
fleets$ratio <- fleets$claim_count / fleets$weight
years <- reshape(
  fleets[c("company", "fleet", "vehicle", "year", "ratio", "weight")],
  direction = "wide", idvar = c("company", "fleet", "vehicle"), timevar = "year"
)
years <- years[c("company", "fleet", "vehicle", paste0("ratio.", 0:3), paste0("weight.", 0:3))]
of_credibility <- function(formula, method) {
  fit <- actuar::cm(formula, years, ratio.0:ratio.3, weight.0:weight.3, method = method)
  premiums <- predict(fit)
  list(
    variances = unname(fit$unbiased),
    collective = fit$means[[1]],
    first_premiums = unname(head(if (is.list(premiums)) premiums$vehicle else premiums, 20))
  )
}
nested <- ~ company + company:fleet + company:fleet:vehicle
cases$credibility <- list(
  buhlmann_straub = of_credibility(~vehicle, "Ohlsson"),
  ohlsson = of_credibility(nested, "Ohlsson"),
  buhlmann_gisler = of_credibility(nested, "Buhlmann-Gisler")
)

results <- list(
  versions = c(R = format(getRversion()), Map(\(name) format(packageVersion(name)), packages)),
  checksums = as.list(setNames(tools::md5sum(files), names(files))),
  cases = cases
)
jsonlite::write_json(results, arguments[2], auto_unbox = TRUE, digits = I(12), pretty = TRUE)
