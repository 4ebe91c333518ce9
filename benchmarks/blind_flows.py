BLIND = {}
