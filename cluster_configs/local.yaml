# Worker processes on this machine, which share its cores and memory.
kind: local
workers: 2
