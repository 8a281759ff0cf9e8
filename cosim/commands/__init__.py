"""The subcommands. Each imports the library inside `execute`, so that `--help` stays quick."""
