"""Starts the `klap` command. It is apart from the library so that Ctrl-C is quiet while that loads too."""


def _main() -> int:
    try:
        from ._cli.main import main

        return main()
    except KeyboardInterrupt:
        return 130
