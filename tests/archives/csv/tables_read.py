from streamst.archives.tables import Tables


def read_tables(paths, wanted, options, calendar=None):
    """Some tables' name and Dataset, before it is made an archive."""
    tables = Tables(wanted, options)
    for path in paths:
        list(tables.take(str(path), path, "text"))
    return tables.merged(calendar)
