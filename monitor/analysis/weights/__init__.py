"""The fitted weights. `make train` writes them."""

import os
from pathlib import Path

SHIPPED_DIRECTORY = Path(__file__).parent
# Training and the scorecard select other weights with the environment variable.
WEIGHTS_DIRECTORY = Path(os.environ.get("QRSMON_WEIGHTS", SHIPPED_DIRECTORY))
