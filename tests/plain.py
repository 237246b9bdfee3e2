"""The method in plain NumPy, written straight from the paper's equations. It imports nothing of ours."""

import numpy as np
import pandas as pd
from scipy.interpolate import RectBivariateSpline
from scipy.ndimage import binary_dilation, gaussian_filter

Y_N, X_N = np.divmod(np.arange(36), 6)


def project(ra_deg, dec_deg, pointing_deg):
    """Focal-plane x and y in px, and the field angle, in the camera view."""
    ra, dec = np.radians([ra_deg, dec_deg])
    ra_0, dec_0, roll = np.radians(pointing_deg)
    stars = np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)]).T
    z = np.array([np.cos(dec_0) * np.cos(ra_0), np.cos(dec_0) * np.sin(ra_0), np.sin(dec_0)])
    east = np.array([-np.sin(ra_0), np.cos(ra_0), 0])
    x = np.cross(east, z) * np.cos(roll) + east * np.sin(roll)
    u, v = -(stars @ x) / (stars @ z), -(stars @ np.cross(z, x)) / (stars @ z)
    w = u**2 + v**2
    g = 1 + 0.32419 * w + 0.0232909 * w**2 + 0.407979 * w**3 + 0.000381958 * u + 0.000963902 * v
    scale = 247.52 / 0.018
    return (
        scale * (u * g + 0.00022463 * w),
        scale * (v * g + 0.000217599 * w),
        np.arccos((stars @ z).clip(-1, 1)),
    )


class Psf:
    def __init__(self, optical, diffusion_px=0.2):
        image = gaussian_filter(optical, diffusion_px * len(optical) / 8, mode="constant", truncate=8)
        centres = (np.arange(len(image)) + 0.5) * 8 / len(image)
        self.spline = RectBivariateSpline(centres, centres, image, bbox=[0, 8, 0, 8])
        self.total = self.spline.integral(0, 8, 0, 8)
        self.x_px, self.y_px = image.sum(0) @ centres / image.sum(), image.sum(1) @ centres / image.sum()

    def pixels(self, x_px, y_px):
        x, y = (np.clip(np.arange(7) - at, 0, 8) for at in (x_px - self.x_px, y_px - self.y_px))
        lit = (np.diff(y)[Y_N] > 0) & (np.diff(x)[X_N] > 0)
        values = np.zeros(36)
        values[lit] = [
            self.spline.integral(y[j], y[j + 1], x[i], x[i + 1])
            for j, i in zip(Y_N[lit], X_N[lit], strict=True)
        ]
        return values / self.total


class Mask:
    """A mask on a window, with the quantities that do not depend on the eclipse."""

    def __init__(self, weights, total, variance, signal, n_cameras):
        self.w, self.f_tot, self.n_cameras = weights, weights @ total, n_cameras
        self.bits = int(weights @ (1 << np.arange(36)))
        self.nsr_1h = (
            1e6 / (12 * np.sqrt(n_cameras)) * np.sqrt(weights @ variance) / (weights @ signal)
        )  # Eqs. 2, 3
        self.share = weights @ signal / self.f_tot  # 1 - SPR_tot
        self.offsets = [axis - (axis * weights) @ total / self.f_tot for axis in (X_N, Y_N)]  # Eq. 27
        self.variances = (
            np.array([(offset**2 * weights) @ variance for offset in self.offsets]) / self.f_tot**2
        )  # Eq. 35

    def spr(self, image):
        return self.w @ image / self.f_tot  # Eq. 4

    def sigma_depth(self, root_hours):
        return self.nsr_1h * self.share / root_hours  # Eqs. 44, 45, 56

    def eta_centroid(self, image, depth_ppm, root_hours):
        gamma = np.array([(offset * self.w) @ image for offset in self.offsets]) / self.f_tot  # Eq. 31
        shift = 1e-6 * depth_ppm / (1 - 1e-6 * depth_ppm * self.spr(image)) * gamma  # Eqs. 29, 30
        if self.w.sum() == 1 or not shift.any():
            return 0.0
        sigma = np.sqrt(shift**2 @ self.variances) / np.hypot(*shift)  # Eq. 36
        return np.hypot(*shift) * root_hours / (sigma / (12 * np.sqrt(self.n_cameras)))  # Eqs. 37, 38


def best_mask(signal, variance):
    with np.errstate(divide="ignore"):
        order = np.argsort(np.sqrt(variance) / signal.clip(0), kind="stable")  # Eq. B.1
    aggregate = np.sqrt(variance[order].cumsum()) / signal[order].cumsum()  # Eq. B.2
    return np.isin(np.arange(36), order[: aggregate.argmin() + 1]).astype(np.int64)


def measure(
    stars,
    pointing_deg,
    psf,
    eclipse_of,
    *,
    targets=None,
    n_cameras=24,
    background=45.0,
    ring_px=1,
    n_transits=3,
):
    """The tables of targets and contaminants. `eclipse_of` gives an id's depth in ppm and duration in h."""
    ids, p_mag = stars["source_id"].to_numpy(), stars["p_mag"].to_numpy()
    x_px, y_px, theta = project(stars["ra"], stars["dec"], pointing_deg)
    is_target = (p_mag >= 8) & (p_mag <= 13.25) & (np.degrees(theta) <= 18.8908)
    target_rows, contaminant_rows = [], []
    for t in np.flatnonzero(is_target if targets is None else np.isin(ids, targets)):
        near = np.flatnonzero((np.hypot(x_px - x_px[t], y_px - y_px[t]) <= 10) & (ids != ids[t]))
        left, bottom = np.floor(x_px[t] - 2.5), np.floor(y_px[t] - 2.5)
        flux = 21 * 10 ** (-0.4 * (p_mag - 20.62)) * np.cos(theta[t]) ** 2
        images = {k: flux[k] * psf.pixels(x_px[k] - left, y_px[k] - bottom) for k in (t, *near)}
        total = sum(images.values())
        variance = total + background * 21 + 50.2**2 + 7.2**2
        nom = Mask(best_mask(images[t], variance), total, variance, images[t], n_cameras)
        grown = binary_dilation(nom.w.reshape(6, 6), np.ones((3, 3)), ring_px).ravel().astype(np.int64)
        ext = Mask(grown, total, variance, images[t], n_cameras)
        spr = {k: nom.spr(images[k]) for k in near}
        listed = sorted((k for k in near if spr[k] >= 1e-9), key=lambda k: (-spr[k], ids[k]))[:10]
        sec = listed and Mask(
            best_mask(images[listed[0]], variance), total, variance, images[listed[0]], n_cameras
        )
        target_rows.append(
            {
                "source_id": ids[t],
                "group": 0,
                "n_cameras": n_cameras,
                "p_mag": p_mag[t],
                "x_px": x_px[t],
                "y_px": y_px[t],
            }
            | {
                "field_angle_deg": np.degrees(theta[t]),
                "n_contaminants": len(near),
                "spr_tot_nom": sum(spr.values()),
            }
            | {"mask_nom": nom.bits, "mask_ext": ext.bits, "mask_sec": sec.bits if sec else 0}
            | {
                "nsr_nom_ppm": nom.nsr_1h,
                "nsr_ext_ppm": ext.nsr_1h,
                "nsr_sec_ppm": sec.nsr_1h if sec else np.nan,
            }
        )
        for rank, k in enumerate(listed, 1):
            depth_ppm, duration_h = eclipse_of(ids[k])
            row = {"target_id": ids[t], "group": 0, "rank": rank, "source_id": ids[k]}
            row |= {"dx_px": x_px[k] - x_px[t], "dy_px": y_px[k] - y_px[t]}
            masks = {"nom": nom, "ext": ext} | ({"sec": sec} if rank == 1 else {})
            contaminant_rows.append(
                row | judge(images[k], masks, variance, depth_ppm, np.sqrt(duration_h * n_transits))
            )
    return pd.DataFrame(target_rows), pd.DataFrame(contaminant_rows)


def judge(image, masks, variance, depth_ppm, root_hours):
    row = {"eta_sec": np.nan, "eta_cob_sec": np.nan}
    depth = {name: depth_ppm * mask.spr(image) for name, mask in masks.items()}  # Eqs. 14, 23, 25
    sigma = {name: mask.sigma_depth(root_hours) for name, mask in masks.items()}
    for name, mask in masks.items():
        row[f"eta_{name}"] = depth[name] / sigma[name]  # Eqs. 18, 24, 26
        row[f"eta_cob_{name}"] = mask.eta_centroid(image, depth_ppm, root_hours)
    nom, ext = masks["nom"], masks["ext"]
    row["spr_crit"] = 7.1 * nom.share * nom.nsr_1h / (depth_ppm * root_hours)  # Eq. 21
    shared_sigma = (
        1e6
        * np.sqrt(variance @ (ext.w / ext.f_tot - nom.w / nom.f_tot) ** 2)
        / (12 * np.sqrt(nom.n_cameras) * root_hours)
    )
    is_fp = row["is_fp"] = row["eta_nom"] > 7.1
    for metric, margin in (
        ("efx", np.hypot(sigma["ext"], sigma["nom"])),
        ("efx_limit", 0),
        ("efx_diff", shared_sigma),
    ):
        row[metric] = is_fp and row["eta_ext"] > 3 and depth["ext"] > depth["nom"] + 3 * margin  # Eq. 42
    row["sfx"] = (
        is_fp
        and row["eta_sec"] > 3
        and depth["sec"] > depth["nom"] + 3 * np.hypot(sigma["sec"], sigma["nom"])
    )  # Eq. 54
    return row | {
        f"{name[0]}cob": is_fp and row[f"eta_cob_{name}"] > 10 for name in ("nom", "ext", "sec")
    }  # Eqs. 62-68
