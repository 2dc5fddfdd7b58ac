"""Pictures of distributions, convergence, zeros and sweeps.

Each function draws on `ax`, or on a new figure, and returns the matplotlib axes. None shows or
saves anything. Further keywords go to the matplotlib call that draws the data.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._distribution import Distribution, LevelDistribution
from ._errors import ModelError
from ._extras import require
from ._history import History
from ._input import Array, as_real
from ._options import one_of

__all__ = ["convergence", "distribution", "roots", "sweep", "tail", "zeros"]

_POINTS = 300
_MOST_CURVES = 10  # the colours of matplotlib's cycle


def _matplotlib(module: str) -> Any:
    return require(f"matplotlib.{module}", "plot", "skipfree.plot")


def _axes(ax: Any) -> Any:
    return _matplotlib("pyplot").subplots(layout="constrained")[1] if ax is None else ax


def _line(look: dict[str, Any], style: dict[str, Any]) -> dict[str, Any]:
    """Return the keywords of a line, where the user's win even under a short name such as `lw`."""
    return look | _matplotlib("cbook").normalize_kwargs(style, _matplotlib("lines").Line2D)


def _finished(ax: Any, xlabel: str, ylabel: str, *, whole_x: bool = False) -> Any:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(True, alpha=0.3)
    ax.set_axisbelow(True)
    if whole_x and ax.get_xscale() == "linear":
        ax.xaxis.set_major_locator(_matplotlib("ticker").MaxNLocator("auto", integer=True))
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def _points(law: Distribution, x: ArrayLike | None, beyond: float) -> Array:
    """Return `x`, or points up to where the probability left is `beyond`."""
    if not isinstance(law, Distribution):
        raise ModelError(
            f"`law` is a {type(law).__name__}, but must be a distribution, such as "
            "solution.stationary() or queue.waiting"
        )
    if np.size(law.status) > _MOST_CURVES or not np.any(law.success):
        raise ModelError(
            f"`law` has {np.count_nonzero(law.success)} solved models among {np.size(law.status)}; "
            f"pass from 1 to {_MOST_CURVES}, or draw a summary of a sweep with plot.sweep"
        )
    if x is not None:
        return as_real("x", x)[0].ravel()
    top = np.nanmax(law.isf(beyond)) or 1.0
    if isinstance(law, LevelDistribution):
        return np.unique(np.linspace(0, top, _POINTS).round())
    return np.linspace(0, top, _POINTS)


def _draw_batch(ax: Any, law: Distribution, x: Array, values: Array, style: dict[str, Any]) -> None:
    for index in np.ndindex(law.shape):
        label = {"label": f"model {', '.join(map(str, index))}"} if index else {}
        if np.asarray(law.success)[index]:
            ax.plot(x, values[index], **{**label, **style})


def distribution(
    law: Distribution, x: ArrayLike | None = None, *, ax: Any = None, **style: Any
) -> Any:
    """P(X = k) against k, or the density against x, with the atom at 0 noted beside it.

    Parameters
    ----------
    law : LevelDistribution or ContinuousDistribution
        One distribution, or a batch of up to ten.
    x : array_like, optional
        Where to evaluate it. The default covers 99.5% of the probability.
    """
    x, ax = _points(law, x, 0.005), _axes(ax)
    if isinstance(law, LevelDistribution):
        dots = {"marker": "o", "markersize": 4, "linewidth": 0.8} if len(x) <= 80 else {}
        _draw_batch(ax, law, x, law.pmf(x), _line(dots, style))
        ax.set_ylim(bottom=0, auto=None)
        return _finished(ax, "level k", "P(X = k)", whole_x=True)
    if not law.shape and (atom := law.cdf(0)) > 0:
        style["label"] = ", ".join(filter(None, [style.get("label"), f"P(X = 0) = {atom:.3g}"]))
    _draw_batch(ax, law, x, law.pdf(x), style)  # type: ignore[attr-defined]
    ax.set_ylim(bottom=0, auto=None)
    return _finished(ax, "x", "density")


def tail(law: Distribution, x: ArrayLike | None = None, *, ax: Any = None, **style: Any) -> Any:
    """P(X > x) against x on a logarithmic scale, by default down to 1e-9.

    The arguments are those of `distribution`.
    """
    # In a batch, the lightest tail would otherwise take over the scale.
    lowest = 1e-12 if x is None else 0
    x, ax = _points(law, x, 1e-9), _axes(ax)
    values = law.sf(x)
    _draw_batch(ax, law, x, np.where(values > lowest, values, np.nan), style)
    ax.set_yscale("log")
    if isinstance(law, LevelDistribution):
        return _finished(ax, "level k", "P(X > k)", whole_x=True)
    return _finished(ax, "x", "P(X > x)")


def _histories(solutions: tuple[Any, ...]) -> list[tuple[str, History]]:
    if len(solutions) == 1 and isinstance(solutions[0], Mapping):
        named = list(solutions[0].items())
    else:
        if len(solutions) == 1 and isinstance(solutions[0], list | tuple):
            solutions = tuple(solutions[0])
        named = [(getattr(solution, "method", ""), solution) for solution in solutions]
    histories: list[Any] = [(str(name), getattr(item, "history", item)) for name, item in named]
    if not histories or not all(isinstance(history, History) for _, history in histories):
        raise ModelError(
            "`solutions` must each be one model solved with history=True; "
            "from a batch, pass solution.history[i]"
        )
    return histories


def convergence(*solutions: Any, measure: str = "residual", ax: Any = None, **style: Any) -> Any:
    """The residual, or the change, against the iteration: one curve for each solution.

    Parameters
    ----------
    *solutions : solutions made with ``history=True``, or one dict of them by label
    measure : {"residual", "change"}
    """
    histories, measure = _histories(solutions), one_of("measure", measure, ("residual", "change"))
    ax = _axes(ax)
    for label, history in histories:
        values = getattr(history, measure)
        look = {"label": label, "marker": "o" if len(history) <= 60 else "", "markersize": 4}
        steps = np.arange(1, len(history) + 1)
        ax.plot(steps, np.where(values > 0, values, np.nan), **_line(look, style))
    ax.set_yscale("log")
    lengths = [max(len(history), 1) for _, history in histories]
    if max(lengths) > 10 * min(lengths):  # or a linear method would squeeze the others flat
        ax.set_xscale("log")
    return _finished(ax, "iteration", measure, whole_x=True)


def roots(*solutions: Any, ax: Any = None, **style: Any) -> Any:
    """The roots of unity that each step of pointwise cyclic reduction used.

    Parameters
    ----------
    *solutions : solutions made with ``method="cr", history=True``, or one dict of them by label
    """
    histories = _histories(solutions)
    if not any(history.roots.any() for _, history in histories):
        raise ModelError('`solutions` used no roots of unity; call solve_mg1 with method="cr"')
    ax = _axes(ax)
    for label, history in histories:
        counts = np.where(history.roots > 0, history.roots, np.nan)
        ax.plot(np.arange(1, len(history) + 1), counts, **{"label": label, "marker": "o"} | style)
    ax.set_yscale("log", base=2)
    ax.yaxis.set_major_formatter("{x:.0f}")
    return _finished(ax, "iteration", "roots of unity", whole_x=True)


def zeros(found: Any, *, ax: Any = None, **style: Any) -> Any:
    """Zeros in the complex plane, with the unit circle, coloured by multiplicity.

    Parameters
    ----------
    found : Zeros or array_like of complex
    """
    z = np.ravel(getattr(found, "z", found))
    if z.dtype.kind not in "iufc":
        raise ModelError("`found` must come from skipfree.spectral, or be complex numbers")
    ax, circle = _axes(ax), np.exp(2j * np.pi * np.linspace(0, 1, _POINTS))
    ax.plot(circle.real, circle.imag, color="0.5", linewidth=1)
    repeats = np.ravel(getattr(found, "multiplicity", np.ones(len(z))))
    for count in np.unique(repeats):
        look = {"s": 24 if len(z) < 100 else 6, "zorder": 3}
        label = {"label": f"multiplicity {count}"} if repeats.max() > 1 else {}
        ax.scatter(z.real[repeats == count], z.imag[repeats == count], **look | label | style)
    ax.set_aspect("equal")
    if _finished(ax, "Re z", "Im z").get_legend():
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _variable(result: Any, name: str | None) -> Any:
    if hasattr(result, "data_vars"):
        outputs = [key for key in result.data_vars if key != "status"]
        if name is None and len(outputs) == 1:
            name = outputs[0]
        result = result[one_of("name", name, list(result.data_vars))]
    if not hasattr(result, "coords"):
        raise ModelError(
            f"`result` is a {type(result).__name__}; pass what skipfree.sweep returned"
        )
    data = result.squeeze() if result.size > 1 else result
    if not 1 <= data.ndim <= 2 or data.dtype.kind not in "biuf":
        raise ModelError(
            f"`result` holds {data.dtype} with dimensions {data.dims}; draw real numbers over one "
            "or two dimensions, after fixing the others with result.sel(...)"
        )
    return data


def _ticks(values: Array) -> Array:
    """Return `values` if they can be placed on a scale, and their names otherwise."""
    if values.dtype.kind in "iuf" and np.isfinite(values).all():
        return values
    return np.array([str(value) for value in values])


def _curves(ax: Any, data: Any, x: str, style: dict[str, Any]) -> None:
    positions = _ticks(data[x].values)
    order = np.argsort(positions) if positions.dtype.kind != "U" else slice(None)
    if data.ndim == 1:
        # Points of a table make a curve only if no other column varies.
        others = [axis for key, axis in data.coords.items() if key not in (x, *data.dims)]
        scattered = any(axis.ndim and (axis != axis[0]).any() for axis in others)
        look = {"linestyle": "", "marker": "o"} if scattered else {}
        ax.plot(positions[order], data.values[order], **_line(look, style))
        return
    other = next(dim for dim in data.dims if dim not in data[x].dims)
    labels, palette = data[other].values, _matplotlib("pyplot").get_cmap("viridis")
    for k, (value, row) in enumerate(zip(labels, data.transpose(other, ...).values, strict=True)):
        look = {
            "label": f"{other} = {value:.4g}" if labels.dtype.kind == "f" else f"{other} = {value}"
        }
        if len(labels) > _MOST_CURVES:  # shade them in order, and name only a few
            named = k in np.linspace(0, len(labels) - 1, 6).round()
            look = {"color": palette(k / (len(labels) - 1)), **(look if named else {})}
        ax.plot(positions[order], row[order], **_line(look, style))


def _heat_map(ax: Any, data: Any, x: str, log: bool, style: dict[str, Any]) -> str:
    y = next(dim for dim in data.dims if dim != x)
    data = data.sortby([dim for dim in data.dims if _ticks(data[dim].values).dtype.kind != "U"])
    if log and not (data > 0).any():
        raise ModelError(f"`log` is True, but {data.name!r} is nowhere positive; pass log=False")
    look = {"shading": "nearest", "rasterized": True, "norm": "log" if log else None}
    places = (_ticks(data[dim].values) for dim in (x, y))
    mesh = ax.pcolormesh(*places, data.transpose(y, x).values.astype(float), **look | style)
    ax.set_facecolor("0.85")  # shows through where a point failed
    ax.figure.colorbar(mesh, ax=ax, label=data.name)
    return y


def sweep(
    result: Any,
    name: str | None = None,
    *,
    x: str | None = None,
    kind: str | None = None,
    log: bool = False,
    ax: Any = None,
    **style: Any,
) -> Any:
    """One output of a sweep against its axes, as curves or as a heat map.

    A point that failed leaves a gap in its curve, or a grey cell.

    Parameters
    ----------
    result : xarray.Dataset or xarray.DataArray
        With one or two dimensions longer than 1.
    name : str, optional
        The output to draw, if there are several.
    x : str, optional
        The horizontal axis. The default is the longest, or the first column of a table.
    kind : {"curves", "heatmap"}, optional
        The default is curves, unless there would be more than ten.
    log : bool
        Whether the output has a logarithmic scale.
    """
    data = _variable(result, name)
    if kind is None:
        kind = "heatmap" if data.ndim == 2 and min(data.shape) > _MOST_CURVES else "curves"
    columns = [key for key, axis in data.coords.items() if axis.ndim and key not in data.dims]
    if one_of("kind", kind, ("curves", "heatmap")) == "heatmap":
        if data.ndim != 2:
            raise ModelError(f"a heat map needs two dimensions, but `result` has {data.dims}")
        columns = []
    longest = data.dims[np.argmax(data.shape)]
    x = [*columns, longest][0] if x is None else one_of("x", x, [*data.dims, *columns])
    ax = _axes(ax)
    if kind == "heatmap":
        ax.set(xlabel=x, ylabel=_heat_map(ax, data, x, log, style))
        return ax
    _curves(ax, data, x, style)
    if log:
        ax.set_yscale("log")
    return _finished(ax, x, data.name or "", whole_x=data[x].dtype.kind in "iu")
