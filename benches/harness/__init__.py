"""The benchmark: `suites` measure into `results`, and `report` renders those."""
