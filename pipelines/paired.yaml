# From an expression table and a sample sheet to a report. The example files are simulated:
# the interferon genes rise on day 1 in the vaccine arm.
name: paired
input:
  path: example/expression.csv
  samples: example/samples.csv
pairing: {subject: subject, visit: day, baseline: 0}
tests:
  - name: overall
    by: arm
screens:
  - name: pathways
    sets: example/pathways.gmt
    weight: adaptive
    by: arm
output:
  path: ../demo-output/paired
  formats: [csv, parquet]
