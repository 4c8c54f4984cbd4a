"""The places and regions that a query asks about, in the terms of a stream's own sites."""
