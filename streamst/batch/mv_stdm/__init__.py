"""The multivariate space-time dynamic model (MV-STDM): Garrett, Shand and Huerta (2025).

The model                                            here
  1, 2, 4-8  the observation and evolution equations `model.Model`, `model.Parameters`
  3          the Wendland basis Φ, and the matrix B  Lattice, in streamst/maths/wendland.py
  9          the evolution as a regression           `sampler.draw_transition`
  10, 11     the priors                              `model.Priors`
  12         the starting values                     `sampler.MvStdmSampler.start`
Section 2: standardised anomalies                    `job.MonthlyClimate`
Section 3.2: the maps ΦA_ij                          `job.effects`
The steps of appendix A, which `sampler.MvStdmSampler.sweep` takes
  1          τ²                                      `sampler.draw_tau2`
  2          σ²                                      `sampler.draw_sigma2`
  3          the transition A                        `sampler.draw_transition`
  4          the states α                            `sampler.StatePosterior`

Departures: step 4 perturbs and solves, for the same law as FFBS; `sampler.rescale` is an extra move; chains start about
a guess from the data. Slips in the appendix are mended: step 1 sums over time, and step 3 takes V₀⁻¹ where it has V₀.
"""
