"""What a run keeps on disk: its folder, log, checkpoints and fingerprints."""
