"""Channel codes, scramblers and checksums."""
