"""The maths of Chen and Lin on plain arrays. Its public names are in `chen`."""
