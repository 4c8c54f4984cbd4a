"""The DYNBPS posterior: smoothing, backward sampling, and joint draws of the future."""
