"""The supervising process: it starts the workers, and serves metrics, health and the page."""
