"""Recompute the tables of the paper beside its printed values, and draw its figures.

The paper is A. Capponi, J. E. Figueroa-López and J. Nisen, "Pricing and Semimartingale
Representations of Vulnerable Contingent Claims in Regime-Switching Markets". It counts regimes
from 1, and so does this report. The exit status is 1 if a table misses its stated accuracy.
"""

import argparse
import functools
import sys
import timeit
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table

import rsjax as rs
from rsjax.extras import require
from rsjax.io.pictures import picture
from rsjax.plots.canvas import COLOURS, GREY, canvas

# Years, then the new method (NM) and the ODE solver from each regime.
TABLE_2 = np.array(
    [
        [0.25, 0.9921, 0.9921, 0.9884, 0.9884, 0.9686, 0.9686],
        [0.5, 0.9837, 0.9837, 0.9772, 0.9772, 0.9393, 0.9393],
        [1, 0.9659, 0.9659, 0.9555, 0.9555, 0.8864, 0.8864],
        [2, 0.9282, 0.9281, 0.9146, 0.9146, 0.7991, 0.7990],
        [5, 0.8140, 0.8136, 0.8029, 0.8031, 0.6274, 0.6273],
        [10, 0.6488, 0.6484, 0.6430, 0.6431, 0.4701, 0.4701],
        [15, 0.5170, 0.5166, 0.5131, 0.5131, 0.3691, 0.3690],
        [20, 0.4119, 0.4116, 0.4090, 0.4090, 0.2931, 0.2930],
        [25, 0.3282, 0.3280, 0.3259, 0.3259, 0.2334, 0.2333],
        [30, 0.2616, 0.2613, 0.2597, 0.2597, 0.1859, 0.1858],
        [50, 0.1055, 0.1053, 0.1047, 0.1047, 0.0750, 0.0749],
    ]
)
# Years, then NM and Monte Carlo from regimes 1 and 2: digitals, and calls in thousandths.
TABLE_3 = np.array(
    [
        [0.5, 0.9719, 0.9693, 0.9525, 0.9523, 3.5081, 3.5574, 21.1632, 21.0587],
        [1, 0.9419, 0.9455, 0.9093, 0.9100, 5.8869, 5.7910, 18.2870, 18.2697],
        [2.5, 0.8482, 0.8466, 0.7980, 0.7964, 9.0631, 9.0351, 13.1068, 13.0927],
        [5, 0.7013, 0.6986, 0.6506, 0.6481, 9.1533, 9.2635, 9.3528, 9.5317],
        [10, 0.4732, 0.4721, 0.4373, 0.4336, 6.4919, 6.3608, 6.0298, 5.9426],
        [15, 0.3187, 0.3201, 0.2944, 0.2955, 4.3833, 4.3335, 4.0508, 4.1597],
        [20, 0.2146, 0.2141, 0.1983, 0.1974, 2.9521, 2.9365, 2.7274, 2.8137],
        [25, 0.1445, 0.1445, 0.1335, 0.1341, 1.9879, 1.9577, 1.8366, 1.7792],
        [30, 0.0973, 0.0985, 0.0899, 0.0912, 1.3386, 1.3136, 1.2367, 1.2111],
        [35, 0.0655, 0.0676, 0.0605, 0.0608, 0.9014, 0.9038, 0.8328, 0.8228],
    ]
)
# The new method's time over a rival's, with a row a mesh and a column a horizon.
MESHES = (0.1, 0.075, 0.05, 0.025)
HORIZONS = (5, 10, 15, 20, 25, 30, 35, 40)
TABLE_4 = {
    "RungeKutta": [
        [0.3093, 0.4102, 0.5039, 0.5706, 0.6701, 0.5112, 0.6227, 0.7867],
        [0.2990, 0.3912, 0.4245, 0.5749, 0.7545, 0.9124, 1.1011, 1.2094],
        [0.3655, 0.4212, 0.5828, 0.7571, 0.9248, 0.8193, 1.1855, 1.1843],
        [0.4095, 0.7270, 1.0501, 1.1125, 1.5078, 1.4490, 1.6683, 1.8545],
    ],
    "MatrixExponential": [
        [0.3828, 0.4121, 0.4490, 0.5634, 0.6183, 0.5545, 0.6515, 0.7722],
        [0.3727, 0.5049, 0.6791, 0.8080, 0.6502, 0.8990, 0.8664, 0.9054],
        [0.4149, 0.7151, 0.5571, 0.7468, 0.9756, 1.0217, 0.9247, 1.1846],
        [0.5757, 0.6770, 0.9240, 1.1613, 1.0855, 1.2903, 1.4646, 1.1325],
    ],
}
ACCURACY = 1e-8
CONVERGED = rs.PathSeries(terms=4, steps=4096)

console = Console(width=120, highlight=False, markup=False)


def paper_model() -> rs.Model:
    """Return Table 1's model. The paper gives no short rate: 0.03 reproduces its Table 2."""
    return rs.Model(
        [[-0.380313, 0.33687, 0.043443], [0.254397, -0.254397, 0], [0.208683, 6e-6, -0.208689]],
        rate=0.03,
        hazard=[0.00741, 0.04261, 0.11137],
        loss=[0.1, 0.4, 0.9],
        volatility=[0.05, 0.1, 0.2],
    )


def table_2() -> bool:
    model = paper_model()
    years = TABLE_2[:, 0]
    series = np.asarray(rs.price(model, rs.ZeroBond(years), CONVERGED))
    solved = np.asarray(rs.price(model, rs.ZeroBond(years), rs.RungeKutta(ACCURACY)))
    columns = {"printed NM": TABLE_2[:, 1::2], "PathSeries": series}
    columns |= {"printed ODE": TABLE_2[:, 2::2], "RungeKutta": solved}
    by_regime("Table 2. Bonds", years, columns)
    gap = abs(np.stack([series, solved]) - columns["printed ODE"]).max()
    coarse = rs.price(model, rs.ZeroBond(10.0), rs.PathSeries(terms=2, steps=4))[0]
    console.print(
        f"Largest gap to the printed ODE prices: {gap:.1e}. PathSeries has {CONVERGED.terms} terms "
        f"and {CONVERGED.steps} steps.\nThe caption's M = 2 and δ = 2.5 give {coarse:.4f} at ten "
        "years from regime 1, so the printed NM prices had other settings."
    )
    return gap <= 1e-4


def table_3(quick: bool) -> bool:
    model = paper_model().replace(rate=[0.01, 0.1, 0.3], hazard=0)
    years = TABLE_3[:, 0]
    calls = 1000 * np.maximum(np.asarray(model.volatility) - 0.075, 0)
    payoffs = np.stack([np.ones(3), calls])[:, None]
    knock_outs = rs.RegimeBarrier.on_level(model.volatility, 0.2, payoffs, years)
    series, sampled = (
        np.asarray(rs.price(model, knock_outs, method))[..., :2]
        for method in (CONVERGED, rs.MonteCarlo(paths=1000 if quick else 100_000, key=0))
    )
    printed = TABLE_3[:, 1:].reshape(-1, 2, 2, 2).swapaxes(0, 1)
    for kind, title in enumerate(("digitals", "calls on the volatility, in thousandths")):
        columns = {"printed NM": printed[kind, ..., 0], "PathSeries": series[kind]}
        columns |= {"printed MC": printed[kind, ..., 1], "MonteCarlo": sampled[kind]}
        by_regime(f"Table 3. Knock-out {title}", years, columns)
    gap = abs(series / printed[..., 0] - 1).max()
    console.print(f"Largest gap to the printed NM prices: {100 * gap:.2f} %.")
    return gap <= 2e-3


def table_4(quick: bool) -> bool:
    meshes, horizons = (MESHES[:1], HORIZONS[:1]) if quick else (MESHES, HORIZONS)
    cells = [[race(mesh, horizon, quick) for horizon in horizons] for mesh in meshes]
    error = max(error for row in cells for _, error in row)
    for rival, printed in TABLE_4.items():
        rows = []
        for mesh, row, theirs in zip(meshes, cells, printed, strict=False):
            ratios = {"printed": theirs[: len(row)]}
            for method in ("PathSeries", "FactoredSeries"):
                ratios[method] = [seconds[method] / seconds[rival] for seconds, _ in row]
            rows += [[f"{mesh:g}", name, *(f"{x:.2f}" for x in r)] for name, r in ratios.items()]
        headers = ["δ", "method", *(f"T = {horizon}" for horizon in horizons)]
        show(f"Table 4. Time as a share of {rival}'s", headers, rows)
    slowest = max(
        seconds["FactoredSeries"] / seconds[rival]
        for row in cells
        for seconds, _ in row
        for rival in TABLE_4
    )
    console.print(
        f"Each is one warm call of jit(price) for bonds at δ, 2δ, ..., T, good to {error:.0e}.\n"
        f"The default method, FactoredSeries, takes at most {slowest:.2f} of a rival's time."
    )
    return error <= ACCURACY


def race(mesh: float, horizon: float, quick: bool) -> tuple[dict[str, float], float]:
    """Return each method's best time for one cell of Table 4, and the largest error of any."""
    model = paper_model()
    count = round(horizon / mesh)
    years = mesh * np.arange(1, count + 1)
    bonds = rs.ZeroBond(years)
    compiled = jax.jit(rs.price)
    # This model's matrix has distinct eigenvalues, so they give a check that shares no code.
    rates, modes = np.linalg.eig(np.asarray(model.generator) - np.diag(model.risky_rate))
    exact = (np.exp(np.outer(years, rates)) * np.linalg.solve(modes, np.ones(3))) @ modes.T

    def run(method: Any) -> jax.Array:
        return compiled(model, bonds, method).block_until_ready()

    methods = (
        rs.FactoredSeries(ACCURACY),
        rs.PathSeries(terms=4, steps=32 * count, taylor_order=1, periods=count),
        rs.RungeKutta(ACCURACY),
        rs.MatrixExponential(),
    )
    error = max(abs(np.asarray(run(method)) - exact).max() for method in methods)
    timers = {
        type(method).__name__: timeit.Timer(functools.partial(run, method)) for method in methods
    }
    return {
        name: min(timer.repeat(10 if quick else 200, 1)) for name, timer in timers.items()
    }, error


def figure_1(path: Path) -> None:
    model = paper_model()
    maturities = np.array([1.0, 20.0])
    times = np.outer(maturities, np.linspace(0, 1, 41))

    def history(method: Any, times: np.ndarray) -> np.ndarray:
        def price_at(maturity: jax.Array, time: jax.Array) -> jax.Array:
            return rs.price(model, rs.ZeroBond(maturity), method, at=time)

        return np.asarray(jax.jit(jax.vmap(jax.vmap(price_at, (None, 0))))(maturities, times))

    solved = history(rs.RungeKutta(ACCURACY), times)
    series = history(CONVERGED, times[:, ::4])
    title = "Figure 1. A bond's price before default: RungeKutta (lines), PathSeries (circles)"
    with panels(path, title, rows=1) as axes:
        for side, panel in enumerate(axes[0]):
            for regime, (name, colour) in enumerate(
                zip(("low", "middle", "high"), COLOURS, strict=True)
            ):
                label = f"Regime {regime + 1} ({name} default)"
                panel.plot(times[side], solved[side, :, regime], color=colour, label=label)
                panel.plot(times[side, ::4], series[side, :, regime], "o", color=colour, mfc="none")
            panel.set(title=f"{maturities[side]:g}-year bond", xlabel="Time, years")
        axes[0, 0].legend()


def figure_2(path: Path, quick: bool) -> None:
    model = paper_model()
    strikes = np.linspace(80, 120, 3 if quick else 9)
    years = (3.0, 6.0)
    calls = rs.EuropeanOption("call", 100.0, strikes, np.array(years)[:, None])
    sampler = rs.MonteCarlo(paths=1000 if quick else 200_000, key=0)
    steps = 12 if quick else 200
    methods = {
        "Monte Carlo": (sampler, {"ls": "", "marker": "o", "mfc": "none"}),
        f"lattice, {steps} steps": (rs.Lattice(steps), {"ls": "-"}),
        "first order (1 step)": (rs.Lattice(1), {"ls": ":"}),
    }
    prices = {name: np.asarray(rs.price(model, calls, m)) for name, (m, _) in methods.items()}
    with panels(path, "Figure 2. Vulnerable calls at spot 100", rows=2) as axes:
        for (upper, lower), regime in zip(axes.T, (0, 2), strict=True):
            for row, (maturity, colour) in enumerate(zip(years, COLOURS[::2], strict=True)):
                for name, (_, style) in methods.items():
                    line, sampled = (prices[key][row, :, regime] for key in (name, "Monte Carlo"))
                    label = f"{maturity:g} years, {name}"
                    upper.plot(strikes, line, color=colour, label=label, **style)
                    if name != "Monte Carlo":
                        lower.plot(strikes, line - sampled, color=colour, **style)
            upper.set(title=f"Price from regime {regime + 1}")
            lower.set(title="Less the Monte Carlo price", xlabel="Strike")
            lower.axhline(0, color=GREY, lw=0.8, zorder=0)
        axes[0, 0].legend(fontsize="small")


@contextmanager
def panels(path: Path, title: str, rows: int) -> Iterator[np.ndarray]:
    names = [[f"{row} left", f"{row} right"] for row in range(rows)]
    with picture(path) as figure, canvas(figure, title, names, (11, 1.4 + 3 * rows)) as axes:
        yield np.array([[axes[name] for name in row] for row in names])
    console.print(f"Drew {path}")


def by_regime(title: str, years: np.ndarray, columns: dict[str, np.ndarray]) -> None:
    """Show a row a maturity, with a price from each starting regime in every column."""
    cells = [[" ".join(f"{x:7.4f}" for x in row) for row in part] for part in columns.values()]
    rows = zip((f"{year:g}" for year in years), *cells, strict=True)
    show(f"{title}, by starting regime", ["years", *columns], rows)


def show(title: str, headers: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, padding=(0, 1))
    for header in headers:
        table.add_column(header, justify="right")
    for row in rows:
        table.add_row(*row)
    console.print(f"\n{title}", style="bold")
    console.print(table)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("output"), help="folder for the figures")
    parser.add_argument("--quick", action="store_true", help="few paths, and one cell of Table 4")
    options = parser.parse_args(arguments)
    rs.enable_x64()
    try:
        require("matplotlib", "plot")
        options.out.mkdir(parents=True, exist_ok=True)
        agrees = [table_2(), table_3(options.quick), table_4(options.quick)]
        figure_1(options.out / "figure_1.png")
        figure_2(options.out / "figure_2.png", options.quick)
    except (rs.InputError, OSError) as error:
        parser.exit(2, f"{error}\n")
    return 0 if all(agrees) else 1


if __name__ == "__main__":
    sys.exit(main())
