import numpy as np
import xarray as xr

import letkf_mpi


def test_the_seam_that_a_global_attribute_declares_is_kept_and_checksums_go(shared):
    paths = sorted(shared.glob("data/restarts/roms/rst_mem*.nc"))
    states = [xr.load_dataset(path, decode_times=False).isel(ocean_time=[0]) for path in paths]
    temp = xr.concat([state.temp for state in states], "member").assign_attrs(checksum="0")
    background = states[0].assign(temp=temp)
    table = {"variable": "temp", "x": [500], "y": [20e3], "depth": [5], "value": [25], "error": 0.1}
    result = letkf_mpi.analyze(
        background, table, ensemble={"variables": ["temp"]}, localization={"horizontal": 3000}
    )
    after = result.ensemble.temp.values
    assert (after != temp.values)[..., -2].any()
    assert np.array_equal(after[..., [0, -1]], after[..., [-2, 1]])
    assert "checksum" in background.temp.attrs
    assert "checksum" not in result.ensemble.temp.attrs
