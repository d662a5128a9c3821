# Swedish third-party motor insurance in 1977, from Hallin and Ingenbleek (1983), with the prediction
# regions of Pan, Soo and Pooi. Each of the 2,182 rows is a rating cell already.
#
# To use your own copy: sparkrate fit conf/sweden.yaml --set policies.source=$PWD/sweden_1977.csv
name: sweden
output: ../out/sweden
policies:
  source: ../../shared/data/sweden_1977.csv
  id: [Kilometres, Zone, Bonus, Make]
  exposure: Insured
  claim_count: Claims
  claim_amount: Payment
factors:
  Kilometres: {base: 1}
  Zone: {base: 1}
  Bonus: {base: 1}
  Make: {base: 1}
frequency:
  poisson: {family: poisson, terms: [Kilometres, Zone, Bonus, Make]}
severity:
  gamma: {family: gamma, terms: [Kilometres, Zone, Bonus, Make]}
cross_validation: {folds: 10}
prediction: {level: 0.95, neighbours: 200, ordinal: [Kilometres, Bonus]}
