"""What samples show with no settings: their bands, when those are active, and their periods."""
