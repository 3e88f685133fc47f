"""The jobs, which only wire rows, scan, scorecard and store together."""
