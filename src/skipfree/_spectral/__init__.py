"""The spectral method of Nishimura and Harashima (2000); `skipfree.spectral` is its public face.

Theory gives the number of zeros in the unit disk, and those on its rim exactly. `search` finds the
rest of one determinant by deflated Newton steps, for a `chain` or for a `queue` with one source.
Where the determinant splits into small equations, `paths` follows each solution from a problem
whose answer is known. `result` adds null vectors and G, and `method` offers that to `solve_mg1`.
"""
