"""The live page: its files, and the JSON that they poll."""
