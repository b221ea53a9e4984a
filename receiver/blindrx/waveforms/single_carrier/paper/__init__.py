"""The maths of Giannakis and Halford on plain arrays. Its public names are in `giannakis`."""
