"""Parameter sweeps.

`front` cuts a `grid` into spans of consecutive points. `engines` decides where each span runs,
`evaluate` runs the model on it and isolates its bad points, and `results` gathers the chunks that
come back. `checkpoint` keeps them on disk, guarded by the digests of `fingerprint`.
"""

from .checkpoint import CheckpointError
from .front import SweepWarning, sweep

__all__ = ["CheckpointError", "SweepWarning", "sweep"]
