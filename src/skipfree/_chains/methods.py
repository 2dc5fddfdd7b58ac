"""The named methods of the skip-free families, each imported when it is first asked for."""

from .._method import Method

MG1_METHODS = (
    "auto",
    "cr",
    "h",
    "newton",
    "natural",
    "traditional",
    "u-based",
    "ramaswami-reduction",
    "invariant-subspace",
    "invariant-subspace-schur",
    "spectral",
)
GIM1_METHODS = (*MG1_METHODS, "h*")


def named(name: str) -> Method | None:
    """Return the method of that name, or None for "auto"."""
    if name == "auto":
        return None
    if name == "cr":
        from .._pointwise import CR

        return CR
    if name in ("h", "h*", "ramaswami-reduction"):
        from .._structured import H_STAR, RAMASWAMI_REDUCTION, H

        return {"h": H, "h*": H_STAR}.get(name, RAMASWAMI_REDUCTION)
    if name == "spectral":
        from .._spectral.method import SPECTRAL

        return SPECTRAL
    from .. import _methods

    return _methods.MG1_METHODS[name]
