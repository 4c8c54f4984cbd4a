"""The settings that a network imitates: those of DYNBPS alone, with every candidate spelled out."""

from dataclasses import replace

from streamst.archives import Archive
from streamst.engine.config import Config, ConfigLike, given_keys, resolve
from streamst.errors import InputError
from streamst.online.members.dynbps import candidates_of
from streamst.online.plan import Specification
from streamst.online.planning.choose import first_plan
from streamst.online.planning.variogram_grid import grid_for, periods_needed
from streamst.online.settings import ModelSettings

_IMITATED = ("dynbps", "stacking", "alerts", "covariates", "covariate_lag")


def checked(config: ConfigLike) -> Config:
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
