"""From one stream's messages, in any order and perhaps repeated, to the fields in its store."""
