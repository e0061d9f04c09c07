name: pipeline
input:
  path: ../../../cohort.zarr
  simulate:
  storage_options:
  features_in:
  samples:
  var:
  sample_dim:
  feature_dim:
  duplicates: error
  drop_unmatched: false
  annotations: []
  header:
  row_labels:
  encoding:
  decimal:
  dtype:
pairing:
tests: []
screens:
- name: screen
  sel: {}
  mu: 0.0
  by:
  nan_policy: raise
  weight: optimal
  scale: none
  calibration: auto
  n_resamples: 9999
  rng: 0
  sets:
  sets_by:
  window: 5.0
  step:
  position:
  chromosome:
  min_size: 5
  max_size:
  ignore_case: false
  adjust: bh
  adjust_over: set
output:
  path: ../../../output
  formats:
  - csv
  alpha: 0.05
memory:
cluster:
