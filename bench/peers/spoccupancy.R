# Usage: Rscript spoccupancy.R SECONDS CHAINS LOW HIGH
# Samples the spatial occupancy model of fields.py for input.csv, with a chain on each core, for
# about that many seconds. LOW and HIGH bound the decay. Writes the kept draws to output.csv, with
# each one's chain and the seconds for the whole run and for the kept draws.
suppressPackageStartupMessages(library(spOccupancy))
given <- as.numeric(commandArgs(trailingOnly = TRUE))
table <- read.csv("input.csv")
by_visit <- function(name) as.matrix(table[startsWith(names(table), paste0(name, "."))])
data <- list(
  y = by_visit("y"),
  occ.covs = table["elev"],
  det.covs = list(day = by_visit("day"), tod = by_visit("tod")),
  coords = as.matrix(table[c("easting", "northing")])
)
normal <- list(mean = 0, var = 2.72)
priors <- list(beta.normal = normal, alpha.normal = normal, sigma.sq.ig = c(2, 1), phi.unif = given[3:4])
batch_length <- 25
burn_share <- 0.2

chain <- function(seed, batches) {
  set.seed(seed)
  # The decay starts in the middle of its range on the log scale.
  inits <- list(beta = 0, alpha = 0, sigma.sq = 1, phi = sqrt(given[3] * given[4]))
  fit <- spPGOcc(
    ~ scale(elev) + I(scale(elev)^2), ~ scale(day) + scale(tod) + I(scale(day)^2), data,
    inits = inits, priors = priors, tuning = list(phi = 0.5), cov.model = "exponential",
    NNGP = TRUE, n.neighbors = 5, n.batch = batches, batch.length = batch_length,
    n.burn = round(burn_share * batches * batch_length), verbose = FALSE
  )
  data.frame(fit$beta.samples, fit$alpha.samples, fit$theta.samples, chain = seed)
}

chains <- function(batches) {
  start <- Sys.time()
  parts <- parallel::mclapply(seq_len(given[2]), chain, batches, mc.cores = given[2])
  for (part in parts) if (inherits(part, "try-error")) stop(part)
  cbind(do.call(rbind, parts), total = as.numeric(Sys.time() - start, units = "secs"))
}

# A short run, which is not counted, shows how many batches fill the time.
pilot <- max(2, round(given[1] * 100 / nrow(table)))
draws <- chains(max(2, round(pilot * given[1] / chains(pilot)$total[1])))
write.csv(cbind(draws, drawing = draws$total * (1 - burn_share)), "output.csv", row.names = FALSE)
