# A scheduler that something else started: Kubernetes, a cloud launcher, `dask scheduler`.
# Its workers need hdsign-dask and access to the cohort.
kind: scheduler
address: tls://scheduler.example.org:8786
tls:
  ca_file: certificates/ca.pem
  cert: certificates/client.pem
  key: certificates/client.key
