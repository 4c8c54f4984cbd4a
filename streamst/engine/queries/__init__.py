"""The read-only methods of `Stream`."""
