"""The rules of docs/histories.md, one month at a time, sharing no code with the package."""

import math

import pandas as pd


def spell_months(spells, changes, events, width):
    rows = []
    for spell in sorted(spells, key=lambda s: (s["subject"], s["entry"])):
        for month in range(spell["entry"], spell["end"] + 1):
            past = sorted(
                (c["month"], c["x"])
                for c in changes
                if c["subject"] == spell["subject"] and c["month"] <= month
            )
            rows.append(
                {
                    "subject": spell["subject"],
                    "state": spell["state"],
                    "month": month,
                    "t": (month - spell["start"]) // width + 1,
                    "x": past[-1][1] if past else spell["x"],
                    "a": int(month == spell["end"] and spell["outcome"] == "a"),
                    "b": int(month == spell["end"] and spell["outcome"] == "b"),
                    "visit": sum(e["subject"] == spell["subject"] and e["month"] == month for e in events),
                }
            )
    return pd.DataFrame(rows)


def start_stop_months(rows, width, clock):
    """Rows that are (start, stop], with `t` counted as `clock` says."""
    months, last = [], None
    for row in sorted(rows, key=lambda r: (r["subject"], r["start"])):
        first = last is None or last["subject"] != row["subject"]
        if clock == "time":
            origin = 0
        elif first or (clock == "spell" and (last["outcome"] != "censored" or last["state"] != row["state"])):
            origin = row["start"]
        for time in range(row["start"] + 1, row["stop"] + 1):
            months.append(
                {
                    "subject": row["subject"],
                    "month": time,
                    "t": math.ceil((time - origin) / width),
                    "x": row["x"],
                    "a": int(time == row["stop"] and row["outcome"] == "a"),
                }
            )
        last = row
    return pd.DataFrame(months)


def in_force(months, series):
    """For each month, the value of the latest pair (month, value) in `series`."""
    return [max(pair for pair in series if pair[0] <= month)[1] for month in months]


def _or_never(value):
    return math.inf if pd.isna(value) else int(value)


def _woman_months(woman, unions, births, changes, width, from_age):
    unions = sorted(
        (int(u.start), _or_never(u.end), _or_never(u.marriage), u.end_reason) for u in unions.itertuples()
    )

    def partner(month):
        return next((k for k, (start, end, _, _) in enumerate(unions) if start <= month <= end), None)

    children, last = [], -math.inf
    for child in births.sort_values("birth").itertuples():
        if child.birth - last > 1:
            conception = max(child.birth - 9, last + 1)
            father = partner(conception) if partner(conception) is not None else partner(child.birth)
        children.append(
            (conception, child.birth, min(_or_never(child.left_home), _or_never(child.died)), father)
        )
        last = child.birth

    for month in range(woman.birth, woman.interview - 8):
        k, entered = partner(month), None
        if single := k is None:
            if from_age is None or month < woman.birth + 12 * from_age:
                continue
            k = sum(end < month for _, end, _, _ in unions)
            start = unions[k - 1][1] + 1 if k else woman.birth + 12 * from_age
            end, marriage, reason = math.inf, math.inf, None
            if k < len(unions) and unions[k][0] == month + 1:
                entered = "married_directly" if unions[k][2] == month + 1 else "started_cohabiting"
        else:
            start, end, marriage, reason = unions[k]
        wedding = marriage - 1 if reason == "separation" and start < marriage == end else marriage
        direct = marriage == start or (wedding < math.inf and partner(wedding) != k)
        married = direct or month > wedding
        home = [(month - birth <= 60, father) for _, birth, gone, father in children if birth < month <= gone]
        current = [young for young, father in home if father == k and not single]
        previous = [young for young, father in home if father is not None and father < k]
        past = changes[changes["month"] <= month].sort_values("month")
        opening = month if single else start + (month - start) // width * width
        life_course = {
            "started_cohabiting": int(entered == "started_cohabiting"),
            "married_directly": int(entered == "married_directly"),
            "age": (opening - woman.birth) // 12,
            "earlier_unions": k,
            "last_union_ended": unions[k - 1][3] if k else "none",
        }
        yield {
            **({} if from_age is None else life_course),
            "woman_id": woman.woman_id,
            "union": 0 if single else k + 1,
            "state": "single" if single else "marriage" if married else "cohabitation",
            "month": month,
            "t": (month - start) // width + 1,
            "separated": int(month == end and reason == "separation"),
            "married": int(month == wedding and not direct),
            "conceived": int(any(month == child[0] for child in children)),
            "pregnant": int(any(child[0] < month <= child[1] for child in children)),
            "preschool_current": sum(current),
            "older_current": len(current) - sum(current),
            "preschool_previous": sum(previous),
            "older_previous": len(previous) - sum(previous),
            "children_noncoresident": len(home) - len(current) - len(previous),
            "age_at_start": (start - woman.birth) // 12,
            "previously_married": int(any(u[2] < math.inf for u in unions[:k])),
            "previously_cohabited": int(any(u[2] > u[0] for u in unions[:k])),
            "premarital_cohabitation": int(married and not direct),
            "income": past["income"].iloc[-1] if len(past) else woman.income,
            "siblings": woman.siblings,
            "birth_cohort": (pd.Period("1899-12", "M") + woman.birth).year,
        }


def history_months(tables, width, from_age=None):
    """With a `from_age`, the single months too."""
    rows = []
    for woman in tables["women"].itertuples():
        hers = [
            tables[name][tables[name]["woman_id"] == woman.woman_id]
            for name in ("unions", "births", "changes")
        ]
        rows += _woman_months(woman, *hers, width, from_age)
    return pd.DataFrame(rows)


def unrolled(records, events):
    """Records as one row a month, each event in its record's last month."""
    months = records.loc[records.index.repeat(records["months"])].copy()
    step = months.groupby(level=0).cumcount()
    months["month"] = months["first_month"] + step
    for event in events:
        months[event] = months[event].where(step == months["months"] - 1, 0) if event in months else 0
    return months.reset_index(drop=True)


def fewest_records(months, events):
    """How many records these months need: a new one opens at any difference, and after any event."""
    rest = months.drop(columns=["month", *events])
    differs = (rest != rest.shift()).any(axis=1) | (months["month"].diff() != 1)
    return int((differs | (months[events].sum(axis=1).shift() > 0)).sum())
