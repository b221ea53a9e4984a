"""The maths of Muquet, de Courville and Duhamel on plain arrays. Its public names are in `muquet`."""
