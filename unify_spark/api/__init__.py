"""What `unify_spark` exports: the jobs, and the scorecard that they return."""
