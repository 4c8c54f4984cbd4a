"""What it costs in skill to judge the members on a tenth of the sites, against judging them on all.

The data are the reference archives in the folder named by STREAMST_REFERENCE_DATA.
"""

import argparse
import os
from pathlib import Path

import xarray as xr

import streamst

ARCHIVES = ("pacific_sst_anomaly_monthly.nc", "iberia_cru_monthly.nc")
LEADS = (1, 6)


def compared(archive: Path, members: list[str] | None, share: float) -> list[str]:
    fields = xr.load_dataset(archive)
    sites = int(fields.to_dataarray().notnull().any(("variable", "time")).sum())
    whole, sampled = (
        streamst.replay(fields, config={"members": members, "stacking": {"sites": most}}).score(leads=LEADS)
        for most in (None, round(share * sites))
    )
    lines = [f"{archive.name}: {round(share * sites):,} of {sites:,} sites"]
    for variable in whole["variable"].values:
        for lead in LEADS:
            theirs, ours = (each.sel(variable=variable, lead=lead) for each in (whole, sampled))
            lines.append(
                f"  {variable:<8} lead {lead}   CRPS ratio {float(ours.crps / theirs.crps):.4f}   "
                f"in the 90% intervals {float(ours.coverage_90):.1%}, against {float(theirs.coverage_90):.1%}"
            )
    return lines


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("archives", nargs="*", default=ARCHIVES)
    parser.add_argument("--members", type=lambda text: text.split(","), help="by default, the default stack")
    parser.add_argument("--share", type=float, default=0.1, help="of the sites that have data")
    arguments = parser.parse_args()
    for name in arguments.archives:
        archive = Path(os.environ["STREAMST_REFERENCE_DATA"]) / name
        print("\n".join(compared(archive, arguments.members, arguments.share)), flush=True)


if __name__ == "__main__":
    main()
