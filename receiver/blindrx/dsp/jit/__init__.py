"""How kernels are declared, compiled and cached. Every private name of Numba's is used only here."""
