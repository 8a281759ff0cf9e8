"""write report.html for any result folder"""

from argparse import ArgumentParser, Namespace


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "folder", metavar="DIR", help="the folder of a run, flex, validate, sweep or compare"
    )
    parser.add_argument(
        "--images", choices=("png", "svg", "pdf"), help="also save every chart in DIR/images"
    )


def execute(arguments: Namespace) -> None:
    from cosim.report.writing import write_report
    from cosim.results.loading import load_results

    results = load_results(arguments.folder)
    print(f"Open {write_report(results)}")
    if arguments.images:
        from cosim.report.images import save_all

        print(f"The charts are in {save_all(results, arguments.images)}")
