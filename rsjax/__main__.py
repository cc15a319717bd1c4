"""The `rsjax` program, and `python -m rsjax`."""

import os
import signal


def run() -> None:
    """Run the command line. Until that has loaded, Ctrl-C ends the process at once."""
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, lambda *_: os._exit(130))
    from rsjax.cli import main

    main(prog_name="rsjax")


if __name__ == "__main__":
    run()
