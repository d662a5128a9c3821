# Belgian motor liability, 1997, from Denuit and Lang (2004).
#
# The data is beMTPL97 in the R package CASdatasets (C. Dutang, A. Charpentier; GPL >= 2), which
# its authors publish on GitHub as dutangc/CASdatasets. To make the file, in R:
#
#   data(beMTPL97, package = "CASdatasets")
#   write.csv(transform(beMTPL97, fold = id %% 10), gzfile("belgium_1997.csv.gz"), row.names = FALSE)
#
# Then: sparkrate fit conf/belgium.yaml --set policies.source=$PWD/belgium_1997.csv.gz
name: belgium
output: ../out/belgium
policies:
  source: ../../shared/data/belgium_1997.csv.gz
  id: id
  exposure: expo
  claim_count: nclaims
  claim_amount: amount
factors:
  age: {column: ageph, bands: [26, 30, 35, 50, 57, 61, 73], base: "< 26"}
  kw: {column: power, bands: [40, 60, 80], base: "< 40"}
  car_age: {column: agec, bands: [2, 6, 12], base: "< 2"}
  coverage: {base: TPL}
  fuel: {base: diesel}
  postcode: {}
frequency:
  glm: {family: poisson, terms: &terms [age, kw, car_age, coverage, fuel]}
  zip: {family: zip, terms: *terms, zero_terms: [coverage], search_zero_terms: true}
  hglm: {family: poisson, terms: *terms, random: {postcode: gamma}}
cross_validation: {column: fold, metric: deviance}
risk_classes: {count: 10, method: optimal}
bonus_malus: {levels: 6, start: 5, claim_free: -1, per_claim: 2}
