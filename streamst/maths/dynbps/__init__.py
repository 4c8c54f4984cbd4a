"""Dynamic Bayesian predictive stacking (DYNBPS): Presicce and Banerjee.

`reference.py` is the paper in its own notation, with dense matrices: read it first. The functions on the right give the
same numbers faster, and are tested against it. Their arrays are the paper's transposed, so that a field is (q, n).

The paper                                  in `reference`   in use
  1, 8   the model; algorithm 2, line 5    `Candidate`      `dynamics.Dynamics`
  2, 3   A, R, q and Q; lines 7 and 9      `ahead`          `dense.Dense.observe`, `spectral.Spectral.observe`
  4, 5   the filter's update; lines 11–13  `update`         `filtering.step`, `dense.DenseUpdate.apply`
  6      h and H; algorithm 3, lines 9–10  `backward`       `backward.DenseLink`, `backward.SpectralLink`
  7      the forecast k steps on           `ahead`          `forecasting.marginals`
         algorithm S1, its draws                            `forecasting.deviations`
  9, 10  new places; algorithm S2          `at_new_places`  `observation_operator.ObservationOperator`
  11     the densities; algorithm 1        `log_densities`  `online.members.dynbps.member.Dynbps.joint_scores`
         each site's weights               `weights`        `maths.stacking.stack`
         global and consensus weights                       `online.stacking.weights.LogScoreWeights.step`
  12     the stacked forecast                               `online.stacking.paper.PaperStacking.forecast`
  13     backward sampling; algorithm 3    `sample_path`    `inference.dynbps.backward_sampling.BackwardSampler`
         algorithm 4, forward and back                      `inference.dynbps.smoother.ForwardBackward`

`sequential.step` is the dense filter again, compiled, for few sites and no covariates.
The zonal back end is the spectral one with the eigenvectors of `zonal_kernel.ZonalKernel`.

Which streams run what. The paper's stacking is for DYNBPS alone: members = ["dynbps"], or anomalies = "none". Each site
then keeps its own weights, over the last 120 periods; algorithm 2 has stacking.weights = "global" and a window of 0.
Any other stack is weighted by CRPS, in `online.stacking.calibrated`. Smoothing weights the candidates by leaving sites
out, in `inference.dynbps.smoother.LeftOut`, since equation 11 says little of the range.

Additions: Ω may revert to zero at a rate ρ, where the paper has ρ = 1, and sites may be missing.
Corrections: line 13 of algorithm 2 has halves, which do not belong under the usual inverse Wishart. Equation 7's cross
term is transposed. Equation 10 gives a new place one step's unexplained variance, but that accumulates. Σ is constant
in time, so a path draws it once. By default a path also keeps one candidate, where line 6 of algorithm 3 redraws it.
"""
