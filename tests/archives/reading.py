"""Reading an archive whole, and reading damaged copies of a file."""

from types import SimpleNamespace

import numpy as np

from streamst.archives import ReadOptions, open_archive
from streamst.errors import InputError


def read(sources, variables=None, **options):
    """The schema, the periods' labels, the values as (periods, sites, variables), and the notes."""
    with open_archive(sources, variables, options=ReadOptions.of(**options)) as archive:
        return SimpleNamespace(
            schema=archive.schema,
            coordinates={name: each.values.tolist() for name, each in archive.schema.domain.coordinates.items()},
            periods=[archive.schema.calendar.label(each) for each in archive.periods],
            values=np.array([field.values for field in archive.fields()]),
            notes="\n".join(archive.notes),
        )


def read_damaged(path, copies, alphabet=bytes(range(256))):
    """Cut and change a good file. Each copy must give a result, or a refusal that its reader meant."""
    good, rng = path.read_bytes(), np.random.default_rng(0)
    for copy in range(copies):
        content = bytearray(good[: rng.integers(1, len(good))] if copy % 4 == 0 else good)
        for at in rng.integers(len(content), size=rng.integers(1, 4)):
            content[at] = alphabet[rng.integers(len(alphabet))]
        path.write_bytes(content)
        try:
            read(path)
        except InputError as error:
            assert "the reader of" not in str(error)
