# Usage: Rscript everyday.R FAMILY ENGINE
# Fits input.csv with each row of formulas.csv, with standard errors, and writes the seconds and
# the maximum of each fit to output.csv. The columns of formulas.csv are ecojax's parameters.
arguments <- commandArgs(trailingOnly = TRUE)
family <- arguments[1]
engine <- arguments[2]
formulas <- read.csv("formulas.csv")

if (family %in% c("cjs", "multistate")) {
  suppressPackageStartupMessages(library(marked))
  tmb <- engine == "TMB"
  source(file.path(Sys.getenv("PEERS"), "template.R"))
  if (tmb) use_template(if (family == "cjs") "cjsre_tmb" else "multistate_tmb")
  animals <- read.csv("input.csv", colClasses = c(ch = "character"))
  if (family == "cjs") {
    animals$sex <- factor(animals$sex)
    processed <- process.data(animals, model = "CJS")
    design <- make.design.data(processed)
  } else {
    model <- if (tmb) "MSCJS" else "hmmMSCJS"
    processed <- process.data(animals, model = model, strata.labels = c("1", "2", "3"))
    design <- make.design.data(processed)
    design$Psi$fix <- ifelse(design$Psi$stratum == design$Psi$tostratum, 1, NA)
  }
  maximum <- function(given) {
    given <- lapply(given, function(text) as.formula(gsub("state", "stratum", text)))
    chosen <- if (family == "cjs") {
      list(Phi = given$survival, p = given$detection)
    } else {
      list(S = given$survival, p = given$detection, Psi = ~ -1 + stratum:tostratum)
    }
    own_hessian <- tmb || family == "multistate"
    fit <- crm(
      processed, design,
      model.parameters = lapply(chosen, function(formula) list(formula = formula)),
      hessian = own_hessian, use.tmb = tmb, method = if (tmb) "nlminb" else "BFGS"
    )
    if (!own_hessian) fit <- cjs.hessian(fit)
    stopifnot(length(diag(fit$results$beta.vcv)) > 0)
    -fit$results$neg2lnl / 2
  }
} else {
  suppressPackageStartupMessages(library(unmarked))
  table <- read.csv("input.csv")
  columns <- function(prefix) as.matrix(table[startsWith(names(table), paste0(prefix, "."))])
  y <- columns("y")
  sites <- table[intersect(c("elev", "forest", "length"), names(table))]
  visits <- list(date = columns("date"))
  seasons <- list(season = matrix(as.character(1:9), nrow(y), 9, byrow = TRUE))
  frame <- switch(family,
    occupancy = unmarkedFrameOccu(y, sites, visits),
    nmixture = unmarkedFramePCount(y, sites, visits),
    dynamic_occupancy = unmarkedMultFrame(y, sites, visits, 9, yearlySiteCovs = seasons)
  )
  maximum <- function(given) {
    both <- function(state) as.formula(paste(given$detection, state))
    fit <- switch(family,
      occupancy = occu(both(given$occupancy), frame, engine = engine),
      nmixture = pcount(both(given$abundance), frame, engine = engine),
      dynamic_occupancy = colext(
        as.formula(given$initial), as.formula(given$colonization),
        as.formula(given$persistence), as.formula(given$detection), frame
      )
    )
    stopifnot(length(SE(fit)) > 0)
    -fit@negLogLike
  }
}

results <- lapply(seq_len(nrow(formulas)), function(row) {
  start <- Sys.time()
  found <- suppressWarnings(maximum(as.list(formulas[row, ])))
  data.frame(seconds = as.numeric(Sys.time() - start, units = "secs"), maximum = found)
})
write.csv(do.call(rbind, results), "output.csv", row.names = FALSE)
