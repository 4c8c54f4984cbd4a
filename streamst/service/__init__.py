"""Streams as a service: their messages, the Kafka consumer and the HTTP server."""
