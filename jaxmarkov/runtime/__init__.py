"""The host side of a fit: precision, compile options, batching, devices and checkpoints."""
