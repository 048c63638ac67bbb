"""gstlearn's automatic cokriging and simulation, as a peer."""

import gstlearn as gl
import numpy as np

LAGS = 15


def _database(coords: np.ndarray, values: np.ndarray | None = None) -> gl.Db:
    db = gl.Db()
    for prefix, columns, role in (("x", coords, gl.ELoc.X), ("z", values, gl.ELoc.Z)):
        if columns is not None:
            names = [f"{prefix}{j}" for j in range(columns.shape[1])]
            for name, column in zip(names, columns.T, strict=True):
                db[name] = np.ascontiguousarray(column, float)
            db.setLocators(names, role)
    return db


class Gstlearn:
    """A linear model of coregionalisation, with a nugget and an exponential structure.

    It is fitted to the variograms of the standardised variables: in raw units, the variable with
    the larger numbers decides the fit. With several `directions` it is anisotropic.
    """

    def __init__(self, coords: np.ndarray, X: np.ndarray, lag: float, directions: int = 1) -> None:
        d = coords.shape[1]
        gl.defineDefaultSpace(gl.ESpaceType.RN, d)
        distinct = np.unique(coords, axis=0, return_index=True)[1]  # repeats make it singular
        coords, X = coords[distinct], X[distinct]
        self.mean, self.scale = np.nanmean(X, axis=0), np.nanstd(X, axis=0)
        self.samples = _database(coords, (X - self.mean) / self.scale)
        if directions == 1:
            classes = gl.VarioParam.createOmniDirection(LAGS, lag)
        else:
            classes = gl.VarioParam.createMultiple(directions, LAGS, lag)
        variogram = gl.Vario(classes)
        variogram.compute(self.samples)
        self.model = gl.Model()
        assert not self.model.fit(variogram, [gl.ECov.NUGGET, gl.ECov.EXPONENTIAL])
        self.model.setDriftIRF(0)

    def _neighborhood(self, count: int | None) -> gl.ANeigh:
        return gl.NeighMoving.create(nmaxi=count) if count else gl.NeighUnique.create()

    def predict(self, at: np.ndarray, count: int | None = None) -> np.ndarray:
        """Return the means, from so many neighbours or from all samples."""
        out, near = _database(at), self._neighborhood(count)
        assert not gl.kriging(self.samples, out, self.model, near, flag_std=False)
        return self.mean + self.scale * np.reshape(out["*estim"], (len(at), -1))

    def predict_blocks(self, grid: gl.DbGrid, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the first variable's mean over each cell of a grid, and its standard deviation."""
        options = gl.KrigOpt()
        options.setOptionCalcul(gl.EKrigOpt.BLOCK, [5, 5])
        assert not gl.kriging(
            self.samples, grid, self.model, self._neighborhood(count), krigopt=options
        )
        mean, std = (np.reshape(grid[f"Kriging.z0.{name}"], -1) for name in ("estim", "stdev"))
        return self.mean[0] + self.scale[0] * mean, self.scale[0] * std

    def simulate(self, at: np.ndarray, realizations: int, count: int) -> np.ndarray:
        """Return (realizations, m, p) values, by turning bands at gstlearn's default of 100."""
        out, near = _database(at), self._neighborhood(count)
        assert not gl.simtub(self.samples, out, self.model, near, nbsimu=realizations)
        drawn = np.reshape(out["Simu*"], (len(at), -1, realizations))
        return self.mean + self.scale * np.moveaxis(drawn, 2, 0)


def external_drift(
    coords: np.ndarray,
    values: np.ndarray,
    design: np.ndarray,
    at: np.ndarray,
    design_at: np.ndarray,
    lag: float,
) -> np.ndarray:
    """Krige one variable from all samples, with a model fitted to its residuals' variogram."""
    gl.defineDefaultSpace(gl.ESpaceType.RN, coords.shape[1])
    mean, scale = values.mean(), values.std()
    samples, out = _database(coords, (values[:, None] - mean) / scale), _database(at)
    for db, columns in ((samples, design), (out, design_at)):
        names = [f"f{j}" for j in range(columns.shape[1])]
        for name, column in zip(names, columns.T, strict=True):
            db[name] = np.ascontiguousarray(column, float)
        db.setLocators(names, gl.ELoc.F)
    model = gl.Model()
    model.setDriftIRF(0, design.shape[1])
    variogram = gl.Vario(gl.VarioParam.createOmniDirection(LAGS, lag))
    variogram.compute(samples, model=model)
    assert not model.fit(variogram, [gl.ECov.NUGGET, gl.ECov.EXPONENTIAL])
    model.setDriftIRF(0, design.shape[1])
    assert not gl.kriging(samples, out, model, gl.NeighUnique.create(), flag_std=False)
    return mean + scale * np.reshape(out["*estim"], -1)
