"""From a scenario file and the files it names to one frozen, validated `Scenario`."""
