"""The names of the market's conventions, under each of their spellings."""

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
DAY_COUNTS = {
    **dict.fromkeys(("ACT/ACT", "ACT/ACT ICMA", "ACT/ACT ISMA", "ACT/ACT bond", "ICMA"), "ACT/ACT"),
    "ACT/ACT ISDA": "ACT/ACT ISDA",
    **dict.fromkeys(("ACT/360", "A/360"), "ACT/360"),
    **dict.fromkeys(("ACT/365", "ACT/365F", "ACT/365 fixed", "A/365", "A/365F"), "ACT/365"),
    **dict.fromkeys(("30/360", "30/360 bond basis", "bond basis"), "30/360"),
    **dict.fromkeys(("30/360 US", "30U/360"), "30/360 US"),
    **dict.fromkeys(("30E/360", "30/360 European", "30/360 ICMA", "eurobond basis"), "30E/360"),
    "ISMA-30/360": "30E/360",
}
CALENDARS = {
    **{name: name for name in ("none", "weekends", "TARGET", "US", "UK", "Japan", "Germany")},
    **{name: name for name in ("Switzerland", "Canada", "Australia")},
    **dict.fromkeys(("EUR", "TARGET2"), "TARGET"),
    **dict.fromkeys(("USD", "United States", "New York"), "US"),
    **dict.fromkeys(("GBP", "United Kingdom", "London"), "UK"),
}
