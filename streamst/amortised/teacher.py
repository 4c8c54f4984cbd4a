"""The exact stack over a window of periods, which a network is taught to imitate, and the settings of that stack."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streamst.archives import Archive
from streamst.engine.config import Config, ConfigLike, given_keys, resolve
from streamst.errors import InputError
from streamst.fields import Schema
from streamst.maths.arrays import Array, Generator
from streamst.maths.dynbps.dynamics import Dynamics
from streamst.maths.mixture import Mixture
from streamst.online.covariates import Places
from streamst.online.members import candidates_of
from streamst.online.members.dynbps.member import Dynbps, sigma_diagonal
from streamst.online.model import Model
from streamst.online.plan import Specification
from streamst.online.planning.choose import first_plan
from streamst.online.planning.variogram_grid import grid_for, periods_needed
from streamst.online.settings import ModelSettings

_NEXT = np.array([1])
_IMITATED = ("dynbps", "stacking", "alerts", "covariates", "covariate_lag")


@dataclass(frozen=True, eq=False)
class Window:
    """Some periods without a gap, at the sites that are covered."""

    first: int
    values: Array  # (periods, q, n)
    covariates: Array  # (periods, c, n), the variables that are covariates


@dataclass(frozen=True, eq=False)
class Teacher:
    """DYNBPS alone, started from its prior at the first period of a window."""

    settings: ModelSettings
    schema: Schema
    covered: Array  # a mask of the domain's sites

    @cached_property
    def model(self) -> Model:
        return Model(self.settings, self.schema, first_plan(self.settings, self.schema, self.schema.domain.size))

    @property
    def member(self) -> Dynbps:
        assert isinstance(self.model.dynbps, Dynbps)
        return self.model.dynbps

    @cached_property
    def batches(self) -> tuple[Dynamics, ...]:
        """While these are held, every run of the filter shares their eigenbases."""
        return self.member.dynamics_over(self.covered)

    def window(self, first: int, fields: Array) -> Window:
        """From fields (periods, sites, variables) over the whole domain."""
        rows, q = fields[:, self.covered].mT[:, self.model.spec.order].astype(float), len(self.model.spec.variables)
        return Window(first, rows[:, :q], rows[:, q:])

    def designs(self, window: Window) -> Array:
        """(periods + 1, p, n): each period's covariates, and those of the next."""
        design = self.model.spec.design
        lagged = np.concatenate([np.zeros_like(window.covariates[:1]), window.covariates])
        return design.at(window.first + np.arange(len(lagged)), design.site_values[:, self.covered], lagged)

    def forecast(self, window: Window) -> list[list[Mixture]]:
        """For each variable, the distributions of Y and of Ω in the period after the window."""
        model, member, sites = self.model, self.member, np.flatnonzero(self.covered)
        state, field = model.start(window.first), np.full((len(self.covered), len(model.spec.order)), np.nan)
        for rows in np.concatenate([window.values, window.covariates], 1):
            field[sites[:, None], model.spec.order] = rows.T
            state = model.step(state, field)
        stacked = model.forecast(state, model.request(state, _NEXT)).at(sites)
        (group,) = state.members[0].groups
        # With every covariate at zero, a reading is Ω and noise.
        nothing = np.zeros((1, len(model.spec.design.names), len(sites)))
        readouts = member.operators(group, Places(member.positions[sites], {}, sites))
        mean, spread = member.marginals(group, _NEXT, nothing, readouts)
        scale = np.sqrt((spread[0] - member.noise[:, None])[:, None] * sigma_diagonal(group)[..., None])
        readings = (stacked.marginal(0, variable) for variable in range(len(model.spec.variables)))
        return [[y, Mixture(y.weights, mean[0, :, v], scale[:, v], y.dof)] for v, y in enumerate(readings)]

    def simulate(
        self, like: Window, candidate: int, sigma_root: Array, rng: Generator, start: Array | float = 0.0
    ) -> tuple[Window, Array]:
        """A new Θ and its readings, with the periods and covariates of a window; and the next Y and Ω, (q, 2, n).

        Σ is `sigma_root` times its transpose, and `start` is the mean of Ω_0.
        """
        batch, index = self.member.locate(candidate)
        dynamics, designs, q = self.batches[batch], self.designs(like), len(sigma_root)

        def white(size: int) -> Array:
            return sigma_root @ rng.standard_normal((q, size))

        coefficients = np.sqrt(dynamics.state_prior) * white(dynamics.covariates)
        latent = start + np.sqrt(dynamics.state_prior) * sigma_root @ dynamics.kernel.draw(q, rng)
        values = np.empty((len(designs), q, dynamics.kernel.size))
        for reading, design in zip(values, designs, strict=True):
            coefficients = coefficients + np.sqrt(dynamics.drift) * white(dynamics.covariates)
            latent = dynamics.rho[index] * latent + sigma_root @ dynamics.kernel.draw(q, rng)
            reading[:] = coefficients @ design + latent + np.sqrt(dynamics.noise[index]) * white(dynamics.kernel.size)
        return Window(like.first, values[:-1], like.covariates), np.stack([values[-1], latent], 1)


def checked(config: ConfigLike) -> Config:
    """The config, if it is one that a network can imitate: that of DYNBPS alone."""
    given = given_keys(config)
    asked = resolve(given)
    if given.get("anomalies") == "seasonal" or asked.members not in (None, ["dynbps"]):
        raise InputError('a network imitates DYNBPS alone, with no anomalies; leave out "anomalies" and "members"')
    if asked.dynbps.backend in ("tiles", "zonal") or asked.dynbps.tile:
        raise InputError("a network imitates the whole filter; leave out dynbps.backend and dynbps.tile")
    if not asked.lag:
        raise InputError("a network is given no future values of covariates; leave out dynbps.covariate_lag")
    return resolve(given | {"anomalies": "none", "alerts.detector": "none"})


def spelled_out(config: Config, archive: Archive, periods: range) -> ModelSettings:
    """What is left to the data is settled here, so that a saved network outlasts a change of the defaults."""
    settings = ModelSettings(anomalies="none", **{key: getattr(config, key) for key in _IMITATED})
    schema = archive.schema
    spec = Specification(settings, schema, first_plan(settings, schema, schema.domain.size))
    if settings.dynbps.from_variogram:
        first, grid = periods[: (needed := periods_needed(settings, schema.calendar))], None
        if len(first) == needed:
            fields = {each.period: each.values for each in archive.fields(first)}
            grid = grid_for(spec, first[-1], needed, lambda count: map(fields.get, first[-count:]))
        if grid is None:
            raise InputError(
                f"{archive.name}: the variogram needs {needed} first periods with values that vary, at three sites or "
                "more; give numbers for dynbps.alpha and dynbps.range"
            )
        spec = Specification(settings, schema, replace(spec.plan, grid=grid))
    columns = zip(("alpha", "range", "rho"), candidates_of(spec).T.tolist(), strict=True)
    candidates = {key: list(dict.fromkeys(values)) for key, values in columns}
    return settings.model_copy(update={"dynbps": settings.dynbps.model_copy(update=candidates)})
