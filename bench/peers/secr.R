# Usage: Rscript secr.R DETECTOR SPACING CORES
# Fits the captures in input.csv, at the detectors of traps.csv and on the points of mask.csv, with
# each row of formulas.csv in secr. Writes the seconds and the maximum of each fit to output.csv.
suppressPackageStartupMessages(library(secr))
arguments <- commandArgs(trailingOnly = TRUE)
formulas <- read.csv("formulas.csv")
table <- read.csv("input.csv")
places <- read.csv("traps.csv", row.names = 1)

detectors <- read.traps(data = places, detector = arguments[1])
session <- if (is.null(table$year)) 1 else table$year
sign <- if (is.null(table$died)) 1 else 1 - 2 * table$died
captures <- data.frame(session, ID = table$animal, occasion = sign * table$occasion, trap = table$trap)
histories <- make.capthist(captures, detectors, fmt = "trapID")
mask <- read.mask(data = read.csv("mask.csv"), spacing = as.numeric(arguments[2]))
cores <- as.integer(arguments[3])

results <- lapply(seq_len(nrow(formulas)), function(row) {
  model <- lapply(paste0(names(formulas), unlist(formulas[row, ])), as.formula)
  start <- Sys.time()
  found <- suppressWarnings(secr.fit(histories, model, mask, ncores = cores, trace = FALSE))
  stopifnot(all(is.finite(coef(found)$SE.beta)))
  seconds <- as.numeric(Sys.time() - start, units = "secs")
  data.frame(seconds = seconds, maximum = as.numeric(logLik(found)))
})
write.csv(do.call(rbind, results), "output.csv", row.names = FALSE)
