"""A planner's files: the columns of demand and cost, the folder of a plan, and its report."""
