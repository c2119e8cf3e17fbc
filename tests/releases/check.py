"""The promised fields, with nothing but the required packages. From tests/:  python -m releases.check"""

import sys

import numpy as np
from releases import record


def main():
    failed = []
    for name, expected in record.recorded_fields().items():
        with record.with_recorded_round_off():
            sampler = record.frozen(name, record.recorded("f0314d8", "pins"))
        error = abs(np.subtract(record.excerpt(sampler), expected)).max()
        if not error <= record.allowed_error(sampler, expected):
            failed.append(name)
            print(f"{name} is off by {error:.2g}", flush=True)
    print(f"{len(record.recorded_fields()) - len(failed)} passed, {len(failed)} failed")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
