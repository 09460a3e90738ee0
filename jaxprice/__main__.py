"""`python -m jaxprice` is the command `jaxprice`."""

import sys

from jaxprice.cli import main

sys.exit(main())
