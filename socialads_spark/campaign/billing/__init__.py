"""The one rule by which logs are billed, for a plan, a played market and a statement alike.

    rows -> those not in the account -> settled in the order of time -> postings

`rows.py` says which rows count, `charges.py` which of them are not closed yet, `budgets.py`
how much of each the budgets allow, and `ledger.py` what the stored statements have closed.
"""
