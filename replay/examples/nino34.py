"""The mean sea surface temperature of the Niño 3.4 box: the latest year smoothed, and the next six months forecast.

An archive of anomalies gives the index itself. The intervals allow for the correlation between the box's cells.
"""

import argparse

import streamst


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "archive", nargs="?", default="demo/hadisst.nc", help="default: the one that `make demo` writes"
    )
    try:
        stream = streamst.replay(parser.parse_args(arguments).archive)
        status = stream.status()
        past = stream.smooth(max(status["first"], f"{status['last'][:4]}-01"), region="nino3.4")
        future = stream.forecast(6, region="nino3.4")
    except streamst.InputError as error:
        parser.error(str(error))

    print(f"{'month':<9}{'':<10}{'median':>7}   90% interval")
    for kind, result in (("smoothed", past), ("forecast", future)):
        quantiles = result[f"{status['variables'][0]}_quantile"].sel(region="nino3.4").values.T
        for month, (low, median, high) in zip(result["time"].dt.strftime("%Y-%m").values, quantiles, strict=True):
            print(f"{month:<9}{kind:<10}{median:7.2f}   {low:.2f} to {high:.2f}")


if __name__ == "__main__":
    main()
