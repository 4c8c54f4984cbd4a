import zipfile

import numpy as np
import xarray as xr

import streamst
from replay.examples import demo


def test_the_demo_runs_twice_and_never_takes_ice_for_a_temperature(tmp_path, capsys):
    fields = streamst.simulate(sites=12, periods=26, variables=1, grid=True).rename(temp="sst")
    fields["sst"][5:8, 0, 0] = -1000
    fields.to_netcdf(tmp_path / "example.nc")
    with zipfile.ZipFile(tmp_path / "data.whl", "w") as wheel:
        wheel.write(tmp_path / "example.nc", demo.MEMBER)

    for _ in range(2):
        demo.main(["--folder", str(tmp_path / "demo"), "--wheel", str(tmp_path / "data.whl")])
        said = capsys.readouterr().out
        assert "Met Office" in said
        assert "26 new fields" in said
    assert np.isnan(xr.load_dataset(tmp_path / "demo/hadisst.nc")["sst"]).sum() == 3
    assert (abs(xr.load_dataset(tmp_path / "demo/forecast.nc")["sst_mean"]) < 50).all()
    assert said.split()[-1] == (tmp_path / "demo/report.html").as_uri()
    assert "sst forecast for" in (tmp_path / "demo/report.html").read_text(encoding="utf-8")
