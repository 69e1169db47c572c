string name
uint8 mode                 # as in Task
float64 cost               # the sum of squared residuals
float64 violation          # the largest residual of a constraint that does not hold
float64[] step_costs
float64[] step_violations
