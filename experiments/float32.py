"""What each method reaches in float32, against its own float64 price. Run it with `python -m experiments.float32`."""

import jax

import jaxprice as jp
from jaxprice.coverage import examples

HESTON, BLACK, MARKET = jp.Heston(0.15, 6.0, 0.1444, 0.5, -0.7), jp.BlackScholes(0.2), jp.Market(100.0, 0.03)
PAIR = jp.MultiHeston(0.04, 2.0, 0.04, 0.3, [1.0, 1.0], [-0.3, -0.3], 0.4), jp.Market([100.0, 100.0], 0.03)
CASES = [
    ("European", (BLACK, MARKET), None),
    ("European", (HESTON, MARKET), None),
    ("European", (HESTON, MARKET), "simulation"),
    ("continuous Barrier", (BLACK, MARKET), None),
    ("continuous Barrier", (HESTON, MARKET), None),
    ("discrete Barrier", (HESTON, MARKET), None),
    ("discrete Barrier", (HESTON, MARKET), "fourier"),
    ("AsianBarrier", (HESTON, MARKET), None),
    ("continuous arithmetic Asian", (BLACK, MARKET), None),
    ("American", (HESTON, MARKET), None),
    ("Basket of two", PAIR, None),
]


def main() -> None:
    print("| Contract | Model | Method | Error | Its estimate |\n|---|---|---|---|---|")
    for label, (model, market), method in CASES:
        with jax.enable_x64(True):
            exact = float(jp.price(examples()[label], model, market, method=None if method == "simulation" else method))
        result = jp.valuation(examples()[label], model, market, tol=1e-3, method=method)
        name = getattr(result.method, "name", result.method)
        errors = (f"{x / 100:.0e}" for x in (abs(float(result.price) - exact), float(result.error)))
        print(f"| {label} | `{type(model).__name__}` | {name} | {' | '.join(errors)} |", flush=True)


if __name__ == "__main__":
    main()
