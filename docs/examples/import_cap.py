"""An operator's policy: keep the feeders' total import under a cap, if their offers allow it."""


def import_cap(offers, moment, cap_kw):
    room_kw = offers["base_kw"] - offers["lower_kw"]
    excess_kw = offers["base_kw"].sum() - cap_kw
    if excess_kw <= 0 or room_kw.sum() == 0:
        return offers["base_kw"]
    return offers["base_kw"] - room_kw * min(excess_kw / room_kw.sum(), 1)
