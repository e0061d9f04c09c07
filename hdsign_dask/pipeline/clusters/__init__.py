"""Start or join the workers of a run."""

import importlib
import signal

# Importing dask-jobqueue makes Ctrl-C end the whole program, with exit code 0. Undo that.
_on_interrupt = signal.getsignal(signal.SIGINT)
importlib.import_module("dask_jobqueue")
signal.signal(signal.SIGINT, _on_interrupt)
