"""The market's conventions: schedules, day counts, yields and curves. No file is read here."""
