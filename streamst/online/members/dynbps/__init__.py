"""DYNBPS as a member: whole in `member`, or on tiles in `tiled`. `maths.dynbps` maps the paper to functions."""
