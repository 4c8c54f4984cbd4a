"""The messages that carry a stream, as JSON or in a compact binary form. Nothing here knows of Kafka."""
