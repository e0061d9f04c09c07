input: cohort.zarr
screens:
  - {window: 5, compare: arm, leading: 2, adjust: none}
output: output
