"""The maths of Scaglione, Giannakis and Barbarossa on plain arrays. Its public names are in `scaglione`."""
