"""What a Race or a Gate scores next. It works on costs by place, and knows no names.

`plan.py` has what all the plans share, and `abreast.py` what the two kinds of race do. The plans
themselves are in `on_test_set.py`, `on_new_draws.py` and `against_baseline.py`.
"""
