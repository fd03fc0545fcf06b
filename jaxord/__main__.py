"""`python -m jaxord`: the demo, or the check of a device."""

import argparse

from jaxord._commands import check, demo


def _main() -> int:
    parser = argparse.ArgumentParser("python -m jaxord", description=demo.__doc__)
    parser.add_argument(
        "--check", action="store_true", help="test and time the device that JAX finds"
    )
    return check.run_and_time() if parser.parse_args().check else demo.run()


if __name__ == "__main__":
    raise SystemExit(_main())
