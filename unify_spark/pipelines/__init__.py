"""The jobs, which only wire sources, scan, scorecard and store together."""
