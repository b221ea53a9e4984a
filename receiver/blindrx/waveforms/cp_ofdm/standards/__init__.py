"""The tables of the broadcast standards, as patterns for the one receiver."""
