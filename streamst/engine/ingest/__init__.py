"""The one writer of a stream, and the replay of archives through it."""
