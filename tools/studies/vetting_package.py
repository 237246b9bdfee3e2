"""The package `vetting` (Hedges 2021) on our real cases: python tools/studies/vetting_package.py FOLDER

FOLDER is known_sources. This needs an environment of its own: pip install vetting "numpy<2". It prints a
line of CSV for each signal and file, which real_pixels.py sets beside ours.

The package needs the mission's aperture, errors and pointing columns, which only three of the files have.
So the others get a threshold aperture, each pixel's scatter as its error, and a pointing of zero.
"""

import sys
import time
import warnings
from pathlib import Path

import lightkurve
import numpy as np
import pandas as pd
import vetting
from astropy.io import fits

_SAME_STAR_DEG = 0.002


def completed(hdus: fits.HDUList) -> fits.HDUList:
    rows = hdus[1].data
    scatter = np.nanmedian(np.abs(np.diff(rows["FLUX"], axis=0)), axis=0) * 1.4826 / np.sqrt(2)
    flux = hdus[1].columns["FLUX"]
    image = {"format": flux.format, "dim": flux.dim, "unit": "e-/s"}
    zeros = np.zeros(len(rows))
    # lightkurve takes the units of the fifth and the sixth column for those of the flux and its error.
    columns = [
        hdus[1].columns["TIME"],
        hdus[1].columns["QUALITY"],
        fits.Column("CADENCENO", "J", array=np.arange(len(rows))),
        fits.Column("FLUX_BKG", array=0 * rows["FLUX"], **image),
        fits.Column("FLUX", array=rows["FLUX"], **image),
        fits.Column("FLUX_ERR", array=np.broadcast_to(scatter, rows["FLUX"].shape), **image),
        fits.Column("POS_CORR1", "E", array=zeros),
        fits.Column("POS_CORR2", "E", array=zeros),
    ]
    hdus[1] = fits.BinTableHDU.from_columns(columns, hdus[1].header)
    hdus[1].header["CROWDSAP"] = 1.0
    hdus[0].header["MISSION"] = hdus[0].header["TELESCOP"]
    return hdus


def p_values(path: Path, signals: pd.DataFrame) -> tuple[float, ...]:
    with fits.open(path) as hdus:
        is_whole = "FLUX_ERR" in hdus[1].columns.names
        is_tess = hdus[0].header["TELESCOP"] == "TESS"
        reader = lightkurve.TessTargetPixelFile if is_tess else lightkurve.KeplerTargetPixelFile
        np.random.seed(0)  # noqa: NPY002, since the package draws from NumPy's global state
        found = vetting.centroid_test(
            reader(hdus if is_whole else completed(hdus)),
            list(signals["period_d"]),
            list(signals["epoch_d"]),
            list(signals["duration_h"] / 24),
            aperture_mask="pipeline" if is_whole else "threshold",
            plot=False,
        )
    return found["pvalues"][0]


def main(folder: Path) -> None:
    warnings.simplefilter("ignore")
    signals = pd.read_csv(folder / "signals.csv")
    print("signal,file,p_value,seconds,error")
    for n, path in enumerate(sorted(folder.glob("*.fits.gz"))):
        its = signals[np.abs(signals["dec"] - fits.getval(path, "DEC_OBJ")) < _SAME_STAR_DEG]
        if n == 0:
            p_values(path, its)  # to warm up
        start_s = time.process_time()
        failure = ""
        try:
            found = p_values(path, its)
        except ValueError as error:
            found = (np.nan,) * len(its)
            failure = str(error).splitlines()[0].replace(",", "")
        for signal, p_value in zip(its["signal"], found, strict=True):
            print(f"{signal},{path.name},{p_value:.3g},{time.process_time() - start_s:.2f},{failure}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
