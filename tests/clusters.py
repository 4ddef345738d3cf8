"""What the tests under cluster/ share."""

import netCDF4


def bits(folder):
    """Every value in every NetCDF file of a result."""
    found = {}
    for path in sorted(folder.rglob("*.nc")):
        with netCDF4.Dataset(path) as file:
            file.set_auto_maskandscale(False)
            for name, variable in file.variables.items():
                values = variable[...]
                key = f"{path.relative_to(folder)}:{name}"
                found[key] = values.tolist() if values.dtype == object else values.tobytes()
    assert found
    return found
