"""The figures that the manual gives for skill and speed, and the trials of the Kafka consumer."""
