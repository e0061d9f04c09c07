"""Every way to give feature sets, brought to positions."""
