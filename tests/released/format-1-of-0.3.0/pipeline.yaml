input: cohort.zarr
screens:
  - {window: 5, compare: arm, contrasts: reference, unit: litter, leading: 2, adjust: none}
output: {path: output, alpha: 0.2}
