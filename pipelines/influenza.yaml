# The influenza challenge of Huang et al. (PLoS Genetics 2011, GEO GSE30550) and the blood
# transcription modules of Li et al. (2014), both as shipped in Bioconductor's qusage.
# The data are not in this repository: copy this file into the folder that holds them.
name: influenza
input:
  path: flu_expression.csv.gz
  samples: flu_samples.csv
pairing: {subject: Subject, visit: Hours, baseline: 0}
tests:
  - name: overall
    by: Condition
    weight: adaptive
screens:
  - name: modules
    sets: btm.gmt
    weight: adaptive  # Only half of the subjects fell ill, and optimal would weigh those least.
    leading: 10
output: influenza-runs
