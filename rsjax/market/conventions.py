"""The market's conventions. Each table maps the spellings found in files to one standard name.

Words are looked up with `text.words.choose`, which ignores case, spaces and punctuation.
"""

# Recovery of market value (RMV), of face value (RFV) or of treasury (RT).
RECOVERIES = {
    **dict.fromkeys(("market", "market value", "rmv"), "market"),
    **dict.fromkeys(("face", "face value", "par", "rfv"), "face"),
    **dict.fromkeys(("treasury", "rt"), "treasury"),
}
FREQUENCIES = {
    **dict.fromkeys(("annual", "1", "annually", "yearly", "a", "1Y", "12M"), 1),
    **dict.fromkeys(("semiannual", "2", "semiannually", "semi", "half-yearly", "s", "sa", "6M"), 2),
    **dict.fromkeys(("quarterly", "4", "q", "3M"), 4),
    **dict.fromkeys(("monthly", "12", "m", "1M"), 12),
}
FREQUENCY_NAMES = {1: "annual", 2: "semiannual", 4: "quarterly", 12: "monthly"}
COMPOUNDINGS = {
    **dict.fromkeys(("continuous", "continuously", "cont", "cc"), "continuous"),
    "simple": "simple",
    **{word: FREQUENCY_NAMES[count] for word, count in FREQUENCIES.items()},
}
# A bare ACT/ACT is the ICMA rule for bonds, and not ISDA's for swaps. A bare 30/360 is the bond
# basis. NON-EOM turns off the end-of-month rule for coupon dates.
DAY_COUNTS = {
    **dict.fromkeys(("ACT/ACT", "ACT/ACT ICMA", "ACT/ACT ISMA", "ACT/ACT bond", "ICMA"), "ACT/ACT"),
    "ACT/ACT ISDA": "ACT/ACT ISDA",
    **dict.fromkeys(("ACT/360", "A/360"), "ACT/360"),
    **dict.fromkeys(("ACT/365", "ACT/365F", "ACT/365 fixed", "A/365", "A/365F"), "ACT/365"),
    **dict.fromkeys(("ACT/365 Canadian", "ACT/365 Canada", "ACT/365 CAN"), "ACT/365 Canadian"),
    **dict.fromkeys(("30/360", "30/360 bond basis", "bond basis", "30A/360"), "30/360"),
    **dict.fromkeys(("30/360 ISDA", "360/360"), "30/360"),
    **dict.fromkeys(("30/360 US", "30U/360", "30US/360", "30/360 SIA", "30/360 EOM"), "30/360 US"),
    **dict.fromkeys(("30/360 NON-EOM", "30/360 US NON-EOM", "30/360 no EOM"), "30/360 NON-EOM"),
    **dict.fromkeys(("30E/360 NON-EOM", "ISMA-30/360 NONEOM"), "30E/360 NON-EOM"),
    **dict.fromkeys(("30E/360 ISDA", "30/360 German", "German:30/360"), "30E/360 ISDA"),
    **dict.fromkeys(("30E/360", "30/360 European", "30/360 ICMA", "eurobond basis"), "30E/360"),
    **dict.fromkeys(("ISMA-30/360", "30/360 ISMA", "30S/360"), "30E/360"),
    "ACT/ACT NON-EOM": "ACT/ACT NON-EOM",
}
CALENDARS = {
    **{name: name for name in ("none", "weekends", "TARGET", "US", "UK", "Japan", "Germany")},
    **{name: name for name in ("Switzerland", "Canada", "Australia")},
    **dict.fromkeys(("EUR", "TARGET2"), "TARGET"),
    **dict.fromkeys(("USD", "United States", "New York"), "US"),
    **dict.fromkeys(("GBP", "United Kingdom", "London"), "UK"),
    **dict.fromkeys(("CAD", "Toronto"), "Canada"),
}
FINAL_PERIODS = {"simple": "simple", "compounded": "compounded"}
YES_OR_NO = {
    **dict.fromkeys(("yes", "y", "true", "t", "1", "eom"), True),
    **dict.fromkeys(("no", "n", "false", "f", "0", "non-eom"), False),
}
