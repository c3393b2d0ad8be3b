"""Make cases/prostate_maps.npz: 36 maps from the built-in pencil beam on the CORT prostate anatomy.

Usage: python scripts/make_prostate_maps.py FOLDER [OUT.npz]
FOLDER holds the CORT prostate case. Only its grid and structures are used, so its dose matrices make no difference.
"""

import argparse
import shutil
import tempfile
from pathlib import Path

import numpy as np

from rtalloc.arc.files.cort import read_folder
from rtalloc.core.contract import copy_sample
from rtalloc.core.load import Options, load

OUT = Path(__file__).parents[1] / "cases" / "prostate_maps.npz"
CREDIT = (
    "Maps optimised by rtalloc with its built-in pencil beam, on the prostate anatomy of the CORT dataset "
    "(Craft et al. 2014, doi:10.5524/100110). They are not the maps of CORT's own dose matrices."
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("out", type=Path, nargs="?", default=OUT)
    arguments = parser.parse_args()
    case = read_folder(arguments.folder)
    with tempfile.TemporaryDirectory() as name:
        anatomy = Path(name) / "prostate"
        anatomy.mkdir()
        for path in (case.grid_file, *case.structure_files.values()):
            shutil.copyfile(path, anatomy / path.name)
        copy_sample("rtalloc.arc.sample", "cort", Path(name))
        maps = load(Path(name) / "prostate.toml", Options(["boundaries=free"])).inputs.data.maps
    arrays = {key: getattr(maps, key) for key in ("fluence_mu", "gantry_start_deg", "gantry_stop_deg", "bixel_mm")}
    np.savez_compressed(arguments.out, **arrays, credit=CREDIT)
    print(f"Wrote {len(maps.fluence_mu)} maps to {arguments.out}")


if __name__ == "__main__":
    main()
