# Swedish motorcycles, 1994-98, from Ohlsson and Johansson (2010), with the models of
# Wolny-Dominiak (2012) and of Wolny-Dominiak, Ornat-Acedańska and Trzpiot (2012).
#
# The data is dataOhlsson in the R package insuranceData (GPL-2). To make the file, in R:
#
#   data(dataOhlsson, package = "insuranceData")
#   d <- setNames(dataOhlsson, c("owner_age", "gender", "zone", "mc_class", "vehicle_age",
#                                "bonus_class", "exposure", "claim_count", "claim_amount"))
#   d$policy_id <- seq_len(nrow(d))
#   d$fold <- d$policy_id %% 10
#   write.csv(d, gzfile("motorcycle.csv.gz"), row.names = FALSE)
#
# Then: sparkrate fit conf/motorcycle.yaml --set policies.source=$PWD/motorcycle.csv.gz
name: motorcycle
output: ../out/motorcycle
policies:
  source: ../../shared/data/motorcycle.csv.gz
  id: policy_id
  exposure: exposure
  claim_count: claim_count
  claim_amount: claim_amount
factors:
  driver_age: {column: owner_age, bands: [21, 26, 31, 41, 51, 61], base: "< 21"}
  zone: {base: 1}
  mc_class: {base: 1}
  vehicle_age: {bands: [2, 5, 9], base: "< 2"}
frequency:
  glm: {family: poisson, terms: [driver_age, zone, mc_class, vehicle_age]}
  zip: {family: zip, terms: [driver_age, zone, mc_class, vehicle_age], zero_terms: []}
  hglm: {family: poisson, terms: [driver_age, mc_class, vehicle_age], random: {zone: gamma}}
severity:
  gamma: {family: gamma, terms: [driver_age, zone, mc_class, vehicle_age]}
  gamma_gamma: {family: gamma, terms: [driver_age, mc_class, vehicle_age], random: {zone: gamma}}
cross_validation: {column: fold, metric: deviance}
risk_classes: {count: 10, method: optimal}
bonus_malus: {levels: 6, start: 5, claim_free: -1, per_claim: top}
