# Arguments: peer, data file, output file, sweeps, warm-up, thinning, seed. Prints CPU seconds.
given <- commandArgs(trailingOnly = TRUE)
case <- given[1]
data <- read.csv(given[2])
counts <- as.integer(given[4:6])
set.seed(as.integer(given[7]))

if (case == "bssm") {
  prior <- bssm::halfnormal(0.05, 1)
  model <- bssm::bsm_lg(
    ts(data$y, frequency = 4), sd_y = prior, sd_level = prior, sd_slope = prior,
    sd_seasonal = prior, P1 = diag(100, 5)
  )
  time <- system.time(fit <- bssm::run_mcmc(
    model, iter = counts[1] + counts[2], burnin = counts[2], output_type = "theta", verbose = FALSE
  ))
  draws <- unclass(bssm::expand_sample(fit, "theta"))
} else if (startsWith(case, "stochvol")) {
  time <- system.time(fit <- stochvol::svsample(
    data$y, draws = counts[1], burnin = counts[2], thinpara = counts[3], keeptime = "last",
    priormu = c(0, 10), priorphi = c(20, 1.5), priorsigma = 1, quiet = TRUE,
    expert = list(correct_model_misspecification = case == "stochvol_corrected")
  ))
  draws <- as.matrix(fit$para[[1]])[, c("mu", "phi", "sigma")]
} else {
  volatile <- case == "shrinkTVP_volatility"
  time <- system.time(fit <- shrinkTVP::shrinkTVP(
    y ~ ., data, niter = counts[1] + counts[2], nburn = counts[2], nthin = counts[3],
    sv = volatile, sv_param = list(bmu = 0, Bmu = 10, a0_sv = 20, b0_sv = 1.5, Bsigma_sv = 1),
    display_progress = FALSE
  ))
  noise <- if (volatile) cbind(fit$sv_mu, fit$sv_phi, sqrt(fit$sv_sigma2)) else sqrt(fit$sigma2)
  draws <- cbind(unclass(fit$beta_mean), unclass(fit$theta_sr), unclass(noise))
}
write.csv(draws, given[3], row.names = FALSE)
cat(time[["user.self"]] + time[["sys.self"]], "\n")
