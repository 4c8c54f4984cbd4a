"""Batch models: fitted on request, or refitted inside a stream on a schedule."""
