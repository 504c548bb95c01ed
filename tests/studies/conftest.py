from tests.cli.harness import in_an_empty_folder, no_pictures  # noqa: F401
