"""Mix three hidden fields, separate them again, and see how well that went."""

import numpy as np

import spbss_ext as sb

rng = np.random.default_rng(0)
coords = rng.uniform(0, 300, (100_000, 2))
x, y = coords.T
hidden = np.column_stack([np.sin(x / 20), np.cos((x + y) / 3), rng.normal(size=len(x))])
mixing = rng.normal(size=(3, 3))

fit = sb.jd_sbss(coords, hidden @ mixing.T)

print(fit)
correlations = np.abs(np.corrcoef(hidden.T, fit.sources.T)[:3, 3:]).max(axis=1)
print("correlation of each hidden field with its estimate:", correlations.round(4))
print(f"minimum distance index (0 is perfect): {sb.mdi(fit.unmixing, mixing):.4f}")
assert correlations.min() > 0.99
