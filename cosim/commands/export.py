"""write an OpenDSS script that reproduces one step of a run"""

from argparse import ArgumentParser, Namespace


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="the result folder of a run")
    parser.add_argument("--step", type=int, required=True, metavar="N", help="counted from 0")
    parser.add_argument("--feeder", metavar="NAME", help="which one, if the run has several")
    parser.add_argument("-o", "--out", metavar="FILE", help="default: DIR/export/step_N.dss")
    parser.add_argument("--overwrite", action="store_true", help="replace that file")


def execute(arguments: Namespace) -> None:
    from cosim.studies.export import export

    script, import_kw, reported_kw = export(
        arguments.folder,
        arguments.step,
        arguments.out,
        feeder=arguments.feeder,
        overwrite=arguments.overwrite,
    )
    print(f"Wrote {script}")
    print(f"It solves to an import of {import_kw:.3f} kW; the run reported {reported_kw:.3f} kW.")
