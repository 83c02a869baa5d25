"""Options, plan, job, statistics and result of the Estimator. Internal."""
