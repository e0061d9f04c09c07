# A simulated cohort with heavy tails. The first 1,000 of 50,000 features have moved, and further in
# group b. That group is also older, and age moves every feature.
name: demo
input:
  simulate:
    {n_samples: 60, n_features: 50000, shift: 0.6, shifted: 0.02, difference: 1.2, confounding: 0.2}
tests:
  - name: groups
    compare: group
    covariates: age
    weight: [optimal, sign, mean]
  - name: overall
    weight: [optimal, sign, mean]
screens:
  - name: modules
    sets_by: module
    weight: adaptive
    leading: 4
    compare: group
    covariates: age
  - name: windows
    window: 200
    step: 100
    weight: adaptive
    compare: group
    covariates: age
output: ../demo-output
