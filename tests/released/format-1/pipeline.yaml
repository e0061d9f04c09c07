input: cohort.zarr
screens:
  - window: 5
output: output
