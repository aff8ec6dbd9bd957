# Prints the seconds that one gradient takes. The argument is a folder with one CSV file for each equation.
suppressMessages({library(brms); library(rstan)})
if (dir.exists("/usr/include/boost")) rstan_options(boost_lib = "/usr/include")

tables <- lapply(list.files(commandArgs(TRUE)[1], full.names = TRUE), read.csv)
columns <- unique(unlist(lapply(tables, names)))
records <- do.call(rbind, lapply(seq_along(tables), function(k) {
  table <- tables[[k]]
  table[setdiff(columns, names(table))] <- 0
  cbind(table[columns], equation = k)
}))
formulas <- list()
for (k in seq_along(tables)) {
  records[[paste0("y", k)]] <- records$y
  records[[paste0("in", k)]] <- records$equation == k
  terms <- paste(grep("^x", names(tables[[k]]), value = TRUE), collapse = " + ")
  text <- sprintf("y%d | trials(n) + subset(in%d) ~ 0 + %s + (1 | p | id)", k, k, terms)
  formulas[[k]] <- bf(as.formula(text), family = binomial())
}
model <- mvbf(flist = formulas, rescor = FALSE)
compiled <- stan_model(model_code = make_stancode(model, records))
fit <- sampling(compiled, data = make_standata(model, records), chains = 0)
at <- rep(0, get_num_upars(fit))
cat("\n", median(replicate(11, system.time(grad_log_prob(fit, at))[["elapsed"]])), "\n")
