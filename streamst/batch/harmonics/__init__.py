"""Annual and semi-annual harmonics that evolve by year and vary in space: North, Schliep and Wikle (2020).

The model                                            here
  2.1, 2.2  amplitude and phase                      `cycle.polar`
  3.1       the daily values, z = Xβ + ε             `sufficient_statistics.SufficientStatistics`
  3.2       the random walk of β                     `random_walks.draw_random_walks`
  3.3       the predictive process w                 `sampler.spatial_patterns`
  3.4       the posterior, with section 3.3's priors `sampler.HarmonicsSampler.step`, `conditionals.choose_priors`
Section 3.4: peaks, troughs and their shifts         `cycle.describe`, `cycle.extreme_angles`
Section 2: the t-statistics                          `cycle.t_statistics`
The steps of appendix A
  1         w* at the knots                          `conditionals.draw_scores`, `random_walks.draw_shift`
  2         the spatial variances σ²_jk              `conditionals.draw_spatial_variance`, `conditionals.rescale`
  3, 4      β, in all the years at once              `random_walks.draw_random_walks`
  5         Σ_β                                      `conditionals.draw_step_covariance`, `conditionals.hmc_move`
  6         the sites' variances σ²_ε                `conditionals.draw_site_variance`

Departures: each site and year has an intercept, integrated out, in place of centring; the vague prior is on the first
year; steps 1, 2 and 5 have β integrated out. Slips in the appendix are mended: the knot map is C C*⁻¹, step 2 takes the
correlation matrix, step 4 takes β_{l+1} − w_{l+1} and has a last year, step 5 takes outer products, step 6 counts days.
"""
