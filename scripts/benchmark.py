"""Time teamrl against other solvers. docs/benchmark.md has the method, and --help the options."""

if __name__ == "__main__":
    # Each solver's process imports this file again, and must not load the other solvers with it.
    from bench.main import main

    main()
