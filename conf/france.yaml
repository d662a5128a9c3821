# French private motor, from the 2017 pricing game: one file of policies, and one of claims.
#
# The data is pg17trainpol and pg17trainclaim in the R package CASdatasets (C. Dutang,
# A. Charpentier; GPL >= 2), which its authors publish on GitHub as dutangc/CASdatasets. In R:
#
#   data(pg17trainpol, pg17trainclaim, package = "CASdatasets")
#   write.csv(pg17trainpol, gzfile("france_policies.csv.gz"), row.names = FALSE)
#   write.csv(pg17trainclaim, gzfile("france_claims.csv.gz"), row.names = FALSE)
#
# Then: sparkrate fit conf/france.yaml --set policies.source=$PWD/france_policies.csv.gz \
#         --set claims.source=$PWD/france_claims.csv.gz
name: france
output: ../out/france
policies:
  source: ../../shared/data/france_policies.csv.gz
  id: [id_client, id_vehicle]  # there is no exposure column, so each row counts as one year
claims:
  source: ../../shared/data/france_claims.csv.gz
  policy: [id_client, id_vehicle]
  amount: claim_amount
rejects:
  nil_claims: keep
  negative_claims: keep  # recoveries
factors:
  driver_age: {column: drv_age1, bands: [30, 40, 50, 60, 75]}
  vehicle_age: {column: vh_age, bands: [3, 6, 10, 15]}
  power: {column: vh_din, bands: [70, 90, 120]}
  coverage: {column: pol_coverage}
  usage: {column: pol_usage}
  fuel: {column: vh_fuel}
frequency:
  glm: {family: poisson, terms: &terms [driver_age, vehicle_age, power, coverage, usage, fuel]}
  zip: {family: zip, terms: *terms}
  hglm:
    family: poisson
    terms: [driver_age, vehicle_age, power, coverage, fuel]
    random: {usage: gamma}
severity:
  gamma: {family: gamma, terms: [driver_age, vehicle_age, coverage]}
  burr: {family: burr, terms: [driver_age, vehicle_age, coverage]}
premium: {large_loss_cap: 15000}
cross_validation: {folds: 10, metric: deviance}
risk_classes: {count: 10, method: optimal}
bonus_malus: {levels: 6, start: 5, claim_free: -1, per_claim: top}
