"""write a commented scenario that runs, for any OpenDSS model"""

from argparse import ArgumentParser, Namespace


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "master", metavar="MASTER", help="a master .dss file, or a published feeder such as ieee13"
    )
    parser.add_argument("-o", "--out", metavar="FILE", help="default: the feeder's name, .toml")
    parser.add_argument("--overwrite", action="store_true", help="replace that file")


def execute(arguments: Namespace) -> None:
    from cosim.studies.init.study import init

    path = init(arguments.master, arguments.out, overwrite=arguments.overwrite)
    shown = f'"{path}"' if " " in str(path) else path
    print(f"Wrote {path}. Its prices, weather, load curve and devices are synthetic.")
    print(f"  cosim check {shown}")
    print(f"  cosim run {shown}")
