# marked compiles a TMB template on first use, unless the working folder has the result. This puts
# it there, built with R's own optimisation, and keeps it in R's cache for the next run.
use_template <- function(template) {
  versions <- paste(getRversion(), packageVersion("marked"), packageVersion("TMB"), sep = "-")
  cache <- file.path(tools::R_user_dir("ecojax-bench", "cache"), versions)
  built <- TMB::dynlib(template)
  if (!file.copy(file.path(cache, built), ".")) {
    file.copy(system.file(paste0(template, ".cpp"), package = "marked"), ".")
    TMB::compile(paste0(template, ".cpp"))
    dir.create(cache, recursive = TRUE, showWarnings = FALSE)
    file.copy(built, cache)
  }
}
