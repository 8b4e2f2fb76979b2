"""The planner: from channels to the requests that read them in the least wire time."""
