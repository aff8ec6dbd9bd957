"""The command for simulation studies."""

from argparse import Namespace

from multiproc.cli.flags import given
from multiproc.study.running import run_study


def study(arguments: Namespace) -> None:
    print(
        run_study(arguments.file, arguments.out, **given(arguments, "workers", "scheduler", "replications"))
    )
    print(f"Each parameter's bias, RMSE and coverage are in {arguments.out}/summary.csv")
