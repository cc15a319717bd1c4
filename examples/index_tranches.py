"""What regimes and shocks do to an index's tranches, when the index itself costs the same."""

from pathlib import Path

import numpy as np

import rsjax as rs

rs.enable_x64()
pool = rs.load_model(Path(__file__).with_name("pool.toml"))
low = np.array([0, 0, 0.03, 0.06, 0.12])
high = np.array([1, 0.03, 0.06, 0.12, 0.22])
tranches = rs.Tranche.regular(low, high, spread=0.01, maturity=5.0)
together = rs.par_spread(pool, tranches)[:, 0]

# With one regime the issuers are independent. The credit triangle gives them the same spread.
flat = rs.Model([[0.0]], rate=0.03, hazard=together[0] / 0.6, loss=0.6)
apart = rs.par_spread(rs.Portfolio(flat, size=pool.size), tranches)[:, 0]

print("Tranche, %   On one chain, bp   Independent, bp")
for start, end, linked, alone in zip(100 * low, 100 * high, together, apart, strict=True):
    print(f"{start:3.0f} to {end:3.0f} {1e4 * linked:18.1f} {1e4 * alone:17.1f}")
