"""find the largest envelope over the whole period"""

from argparse import ArgumentParser, Namespace

from cosim.commands.arguments import add_output, add_scenario, output_of, print_results, scenario_of


def add_arguments(parser: ArgumentParser) -> None:
    add_scenario(parser)
    add_output(parser)
    parser.add_argument(
        "--per-phase", action="store_true", help="add each phase's envelope; one holds at a time"
    )
    parser.add_argument(
        "--schedules", type=int, default=0, metavar="N", help="add N schedules that can be mixed"
    )
    parser.add_argument("--pq", action="store_true", help="add each step's region of kW and kvar")
    parser.add_argument(
        "--verify", type=int, default=0, metavar="N", help="test N random trajectories in it"
    )


def execute(arguments: Namespace) -> None:
    from cosim.studies.flex.study import flex

    out = output_of(arguments, "-flex")
    results = flex(
        scenario_of(arguments),
        out,
        per_phase=arguments.per_phase,
        schedules=arguments.schedules,
        pq=arguments.pq,
        verify=arguments.verify,
        overwrite=arguments.overwrite,
        progress=not arguments.quiet,
    )
    print_results(results, out)
