"""A whole specimen in one .npz file, as the Mechanical MNIST Challenge stores it."""

import zipfile
from pathlib import Path

import numpy as np

from femad._errors import InputError
from femad.lab import limits
from femad.lab.dic.layouts import Frame


def archived_frame(arrays: dict[str, np.ndarray], index: int) -> Frame:
    points, moved = arrays["DIC_X"].reshape(-1, 2), arrays["DIC_disp"][index].reshape(-1, 2)
    valid = np.isfinite(points + moved).all(axis=1)
    software, lost = "a Mechanical MNIST Challenge file", int(np.sum(~valid))
    return Frame(points[valid], moved[valid], points[valid], 1.0, False, software, lost)


def read_archive(paths: list[Path]) -> dict[str, np.ndarray]:
    path = paths[0]
    if len(paths) > 1:
        raise InputError(
            f"{path}: an .npz file is a whole specimen, but {len(paths)} match. Name one."
        )
    limits.check_file(path)
    try:
        with zipfile.ZipFile(path) as archive:
            limits.check_file(path, sum(member.file_size for member in archive.infolist()))
        with np.load(path, allow_pickle=False) as stored:
            wanted = ("DIC_X", "DIC_disp", "instron_disp", "instron_force", "label")
            arrays = {key: stored[key].astype(float) for key in wanted if key in stored}
    except (zipfile.BadZipFile, ValueError, OSError, MemoryError) as error:
        raise InputError(f"{path}: isn't an .npz file of plain numbers ({error}).") from None
    grid, frames = arrays.get("DIC_X", np.zeros(0)).shape, arrays.get("DIC_disp", np.zeros(0)).shape
    shapes = {"label": grid[:-1], "instron_force": frames[:1], "instron_disp": frames[:1]}
    misshapen = any(arrays[key].shape != shape for key, shape in shapes.items() if key in arrays)
    if grid[-1:] != (2,) or frames[1:] != grid or misshapen:
        raise InputError(
            f"{path}: needs DIC_X (Nx, Ny, 2), DIC_disp (T, Nx, Ny, 2), instron_force (T) and "
            f"label (Nx, Ny), but holds { {key: array.shape for key, array in arrays.items()} }."
        )
    return arrays
