"""How large an answer would be, and which lane should make it. Nothing is computed to find out."""

from streamst.engine.queries import arguments
from streamst.engine.state.log import StreamLog
from streamst.errors import InputError
from streamst.service.http import limits
from streamst.service.http.queries import Elsewhere, Forecast, Hindcast, Joint, Marginals, Query, Span

# A forecast at the stream's own sites is quick up to about this many values.
_QUICK_VALUES = 250_000


def lane_for(query: Query, log: StreamLog) -> str:
    """Refuses a query that cannot be answered, so that it does not first wait its turn."""
    if isinstance(query, Forecast):
        periods = query.horizon
    else:
        assert isinstance(query, Span)
        periods = len(arguments.span(log, query.start, query.end, query.lead if isinstance(query, Hindcast) else 0))
    if not isinstance(query, Marginals):
        return "past"
    at = query.at if isinstance(query, Elsewhere) else None
    regions, draws = (len(query.region), query.draws) if isinstance(query, Joint) else (0, 0)
    places = regions or (max(map(len, at.values())) if at else log.schema.domain.size)
    variables, each = len(log.schema.variables), 2 + len(arguments.levels(query.quantiles)) + draws
    values, most = periods * places * variables * each, limits.ANSWER_VALUES[query.format]
    if values > most:
        other = f", or for format=netcdf, which takes {limits.ANSWER_VALUES['netcdf']:,}" * (query.format == "json")
        raise InputError(
            f"the answer would hold {values:,} values (periods × places × variables × numbers for each: {periods:,} × "
            f"{places:,} × {variables} × {each:,}), and the limit on answer size is {most:,}; ask for fewer periods, "
            f"places, quantiles or draws{other}"
        )
    if not isinstance(query, Forecast):
        return "past"
    return "forecasts" if at or regions or draws or values > _QUICK_VALUES else "quick"
