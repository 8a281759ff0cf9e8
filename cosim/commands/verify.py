"""replay a run in plain OpenDSS, and check its figures and promises"""

from argparse import ArgumentParser, Namespace


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="the result folder of a run")


def execute(arguments: Namespace) -> int:
    from cosim.studies.verify import verify

    failed: list[str] = []
    for verdict in verify(arguments.folder):
        print("\n".join(verdict.lines()))
        failed += verdict.failed
    print(f"FAILED: {', '.join(dict.fromkeys(failed))}." if failed else "ok: everything holds.")
    return 1 if failed else 0
