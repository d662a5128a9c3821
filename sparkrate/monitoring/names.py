"""What the table `monitoring` calls its measures, and the splits that are no rating factor."""

COUNT, AMOUNT, CAPPED = "claim_count", "claim_amount", "capped_amount"
MEASURES = (COUNT, AMOUNT, CAPPED)

ALL, PERIOD, CLAIM_TYPE, RISK_CLASS = "(all)", "(period)", "(claim type)", "(risk class)"
UNSEEN = "(unseen)"  # the level of the rows whose own level the fit did not see
