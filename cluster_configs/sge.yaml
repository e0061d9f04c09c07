# Each worker is one batch job. The output folder must be on a disk that the nodes share.
kind: sge
cores: 4
memory: 16GB
walltime: 02:00:00
min_workers: 1
max_workers: 16
startup_timeout: 2h
parallel_environment: smp
# queue: normal
# account: my-project
# interface: ib0
# prologue:
#   - module load python
driver: {cores: 1, memory: 4GB, walltime: 12:00:00}
