"""The equalizers of Giannakis and Halford, and CMA, as streaming receivers."""
