import os
TRACED={}
def K(n,d):
    if n in TRACED: return TRACED[n]
    return float(os.environ.get(n,d))
