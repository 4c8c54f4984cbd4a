"""DYNBPS as a member. `streamst.maths.dynbps` maps the paper's equations to functions."""
