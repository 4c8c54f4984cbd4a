"""The dynamic predictive process: Finley, Banerjee and Gelfand (2012).

The model                                            here
  1, 2  the measurement and transition equations     `model.Parameters`, `model.Sites.steps`
        the predictive process and its adjustment    `model.Sites.basis`
  3     the posterior, and its priors                `sampler.sweep`, `model.Priors`, `model.choose_priors`
Section 2.1: gaps and new places                     `job.predict`
Section 2.2: G, P and D                              `job.criteria`
The steps of appendix 1
  1, 3      β_0 and Σ_η                              `sampler.draw_sigma_eta`
  2(a, b)   β_t and w*_t                             `random_walks.draw_block`, `sampler.Period.draw_step`
  2(c)      ũ_t                                      `random_walks.backward_filter`, `random_walks.smooth`
  2(d)      τ²_t                                     `sampler.draw_tau2`
  2(e)      σ²_t and φ_t                             `sampler.Period.draw_sigma2`, `sampler.Period.move`

Departures: ũ is integrated out, not drawn; β and w* are drawn as one block; the conditional of σ²_t includes the bias
adjustment, which step 2(e) omits; the inverse Wishart's scale is not inverted; covariates do not change with time.
"""
