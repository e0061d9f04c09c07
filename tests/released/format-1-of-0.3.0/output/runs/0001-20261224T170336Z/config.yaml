name: pipeline
memory:
scratch:
input:
  var:
  sample_dim:
  feature_dim:
  features_in:
  samples:
  duplicates: error
  drop_unmatched: false
  annotations: []
  header:
  row_labels:
  encoding:
  decimal:
  dtype:
  features:
  id_column:
  label_column:
  long:
  na_values: []
  samples_na_values: []
  sum: []
  counts: false
  min_count: 10.0
  transform:
  pseudocount: 0.0
  average: []
  path: ../../../cohort.zarr
  simulate:
  storage_options:
pairing:
tests: []
screens:
- name: screen
  sel: {}
  mu: 0.0
  by:
  nan_policy: raise
  compare: arm
  reference:
  covariates:
  categorical:
  continuous:
  contrasts: reference
  unit: litter
  alternative: dense
  leading: 2
  weight: optimal
  scale: none
  feature_weights:
  calibration: auto
  n_resamples: 9999
  rng: 0
  precision: double
  sets:
  set_column:
  member_column:
  each_region: false
  sets_by:
  window: 5.0
  step:
  position:
  chromosome:
  min_size: 5
  max_size:
  ignore_case: false
  match_on:
  ignore_version: false
  competitive: false
  adjust: none
  adjust_over: set
output:
  path: ../../../output
  formats:
  - csv
  alpha: 0.2
cluster:
