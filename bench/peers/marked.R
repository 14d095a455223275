# Usage: Rscript marked.R WORKLOAD ENGINE
# Fits input.csv, and writes the time from the data frame to standard errors to output.csv.
suppressPackageStartupMessages(library(marked))
arguments <- commandArgs(trailingOnly = TRUE)
multistate <- arguments[1] == "multistate"
tmb <- arguments[2] == "TMB"
method <- if (tmb) "nlminb" else "BFGS"
table <- read.csv("input.csv", colClasses = if (multistate) NA else c(sex = "factor"))

source(file.path(Sys.getenv("PEERS"), "template.R"))
if (tmb) use_template(if (multistate) "multistate_tmb" else "cjsre_tmb")

seconds <- system.time({
  records <- startsWith(names(table), "y.")
  animals <- table[!records]
  if (multistate) {
    codes <- lapply(table[records], function(y) c("0", "A", "B", "C")[y + 1])
    animals$ch <- do.call(paste0, codes)
    model <- if (tmb) "MSCJS" else "hmmMSCJS"
    processed <- process.data(animals, model = model, strata.labels = c("A", "B", "C"))
    design <- make.design.data(processed)
    design$Psi$fix <- ifelse(design$Psi$stratum == design$Psi$tostratum, 1, NA)
    formulas <- list(S = ~ stratum + mass, p = ~stratum, Psi = ~ -1 + stratum:tostratum)
  } else {
    animals$ch <- do.call(paste0, table[records])
    processed <- process.data(animals, model = "CJS")
    design <- make.design.data(processed)
    formulas <- list(Phi = ~ time + mass, p = ~sex)
  }
  fit <- crm(
    processed, design,
    model.parameters = lapply(formulas, function(formula) list(formula = formula)),
    hessian = tmb || multistate, use.tmb = tmb, method = method, accumulate = FALSE
  )
  # Asked for a Hessian, crm would also build the covariance of every animal's rates: 74 GB.
  if (!tmb && !multistate) fit <- cjs.hessian(fit)
  errors <- sqrt(diag(fit$results$beta.vcv))
})[["elapsed"]]
stopifnot(length(errors) > 0, is.finite(errors))

maximum <- -fit$results$neg2lnl / 2
write.csv(data.frame(seconds, maximum), "output.csv", row.names = FALSE)
