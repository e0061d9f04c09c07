# A simulated cohort with heavy tails, in which the first 1,000 of 50,000 features have moved.
name: demo
input:
  simulate: {n_samples: 60, n_features: 50000, df: 3, correlation: 0.3, shift: 0.6, shifted: 0.02}
tests:
  - name: overall
    weight: [optimal, sign, mean]
screens:
  - name: modules
    sets_by: module
  - name: windows
    window: 200
    step: 100
    by: group
output: ../demo-output
