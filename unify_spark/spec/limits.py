"""Sizes past which a run is refused, so that the driver's memory stays bounded."""

MAX_ARMS = 200
MAX_POLICIES = 50
MAX_COVARIATES = 50
MAX_LEVELS = 500
MAX_ACTIONS = 100
MAX_CELLS = 50_000
MAX_COLLECTED_NUMBERS = 10_000_000
MAX_STEPS = 10
