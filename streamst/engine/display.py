"""A stream as a prompt or a notebook shows it. Only the log's summary is read, so no model is set up."""

from html import escape

from streamst.engine.state.log import StreamLog

_NAMED = 6


def as_line(log: StreamLog) -> str:
    names = ", ".join(name if name.isprintable() else repr(name) for name in log.schema.names[:_NAMED])
    if (others := len(log.schema.names) - _NAMED) > 0:
        names += f" and {others} more"
    return f"<Stream of {names}: {_fields(log)}, {_sites(log)}, in {_home(log)}>"


def as_table(log: StreamLog) -> str:
    variables = (f"{each.name} ({each.units})" if each.units else each.name for each in log.schema.variables)
    latest = "".join(f"; the latest is {alert['id']}" for alert in log.alerts[-1:])
    rows = {
        "variables": ", ".join(variables),
        "fields": f"{_fields(log)}, {log.schema.calendar.name} calendar",
        "domain": _sites(log),
        "alerts": f"{len(log.alerts):,}{latest}",
        "kept in": _home(log),
    }
    # The classes keep a notebook from setting the text between two dollar signs as mathematics.
    cells = (f'<tr><th>{key}</th><td style="text-align: left">{escape(text)}</td></tr>' for key, text in rows.items())
    return f'<table class="tex2jax_ignore mathjax_ignore"><caption>Stream</caption>{"".join(cells)}</table>'


def _fields(log: StreamLog) -> str:
    calendar, count = log.schema.calendar, len(log.periods)
    span = " to ".join(dict.fromkeys(map(calendar.label, (log.first, log.last))))
    return f"{count:,} {calendar.frequency} field{'s' * (count != 1)}, {span}"


def _sites(log: StreamLog) -> str:
    domain = log.schema.domain
    if domain.size == 1:
        return "one site"
    return f"{' × '.join(map(str, domain.shape))} cells" if domain.is_grid else f"{domain.size:,} sites"


def _home(log: StreamLog) -> str:
    return str(log.commit.location) if log.commit else "memory"
