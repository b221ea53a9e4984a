"""The maths of Prakriya on plain arrays. Its public names are in `prakriya`."""
